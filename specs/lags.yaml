# Growth on last year's change in unemployment, in US states (Munnell, 1990). Each state loses its first two years.
data: data/produc.parquet
panel: {id: state, time: year}
formula: D(log(gsp)) ~ L(D(unemp)) + (1 | year)
