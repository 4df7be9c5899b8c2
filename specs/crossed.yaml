# Attainment of Scottish pupils (Paterson, 1991). Primary and secondary schools cross, which is read from the data.
data: data/scotssec.parquet
formula: attain ~ verbal + sex + (1 | primary) + (1 | second)
