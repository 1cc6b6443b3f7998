"""The rest of the school outbreak, forecast from its first six days.

Run: python examples/forecast.py
"""

import epinfer as ep

data = ep.example_data("school")
fit = ep.fit(
    "sir",
    data.isel(time=slice(6)),
    population=763,
    observe={"in_bed": "Poisson(I)"},
    initial={"I": 1},
    seed=1,
)
ahead = ep.forecast(fit, horizon=8, seed=1)
table = ahead["in_bed_quantiles"].sel(quantile=[0.05, 0.5, 0.95]).transpose("time", ...).to_pandas()
table["observed"] = data["in_bed"].values[6:]
print(table)
