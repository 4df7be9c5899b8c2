# Writes the files beside it, for test_r_files.py: Rscript write.R
d <- data.frame(
  id = 1:4, x = c(0.1, NA, NaN, -2), n = c(3L, NA, 1L, 0L), ok = c(TRUE, NA, FALSE, TRUE),
  s = c("\u00e9", NA, "NA", iconv("\u00fc", "UTF-8", "latin1")),
  f = factor(c("low", "high", NA, "mid"), c("low", "mid", "high")),
  day = as.Date(c("2021-03-04", NA, "1969-12-31", "2021-03-04")),
  at = as.POSIXct("2021-03-04 05:06:07", tz = "Asia/Tokyo")
)
d$z <- scale(1:4, scale = FALSE)
d$wide <- matrix(1:8, 4)
d$vote <- structure(c(1, 2, 9, 98), labels = c(yes = 1, no = 2), na_values = 9, na_range = c(90, 99),
                    class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"))
other <- data.frame(id = as.character(5:6), y = c(1, 2), row.names = c("a", "b"))
saveRDS(d, "frame.rds")
saveRDS(d, "old.rds", version = 2, compress = "xz")
twice <- function(x) 2 * x
save(d, other, twice, file = "workspace.RData", compress = "bzip2")
saveRDS(matrix(1:4, 2), "matrix.rds")
# R saves these columns in compact forms: as the numbers that as.character() was given, or as a first value and a step.
compact <- data.frame(
  whole = as.character(c(1L, NA, 100000L, -7L, 0L, 12L)), real = as.character(c(1, NA, NaN, -Inf, 0.1 + 0.2, 1e5)),
  digits = as.character(c(1 / 3, 123456, 1e-4, 0.00012, -1234567.891, 1.5e10)), falling = 6:1
)
saveRDS(compact, "compact.rds")
