# Constant returns to scale in the productivity of US states (Munnell, 1990).
data: data/produc.parquet
formula: log(gsp) ~ log(pc) + log(emp) + log(pcap) + unemp + (1 | state)
constraints: ["log(pc) + log(emp) + log(pcap) = 1"]
method: ml
