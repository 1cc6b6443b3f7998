"""Fills the two reference pages from the code when MkDocs builds the manual."""

from typing import Any

from typer.testing import CliRunner

import epinfer
from epinfer.cli.main import COMMANDS, application


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri == "api.md":
        entries = [f"::: epinfer.{home}.{name}" for name, home in epinfer._HOMES.items()]
    elif page.file.src_uri == "commands.md":
        entries = [f"## {name}\n\n```text\n{_help(name)}```" for name in COMMANDS]
    else:
        return markdown
    return "\n\n".join([markdown, *entries])


def _help(command: str) -> str:
    return CliRunner().invoke(application(), [command, "--help"], prog_name="epinfer").output
