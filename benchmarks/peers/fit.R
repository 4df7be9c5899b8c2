# Rscript fit.R PACKAGE FOLDER FORMULA FAMILY POINTS: prints the log likelihood as JSON.
# FOLDER has each column as a file of doubles, which R reads faster than any table.
given <- setNames(as.list(commandArgs(TRUE)), c("package", "folder", "formula", "family", "points"))
suppressMessages(library(given$package, character.only = TRUE))
files <- list.files(given$folder, full.names = TRUE)
rows <- as.data.frame(setNames(lapply(files, function(file) readBin(file, "double", file.size(file) / 8)), basename(files)))
for (name in intersect(c("g", "top", "item"), names(rows))) rows[[name]] <- factor(as.integer(rows[[name]]))
model <- as.formula(given$formula)
linear <- given$family == "gaussian"
fit <- if (given$package == "glmmTMB") {
  glmmTMB(model, rows, family = given$family, REML = linear)
} else if (linear) {
  lmer(model, rows)
} else {
  # lme4 has quadrature for a single random intercept only.
  glmer(model, rows, family = given$family, nAGQ = if (grepl("(1 | g)", given$formula, fixed = TRUE)) as.integer(given$points) else 1)
}
invisible(vcov(fit))
cat(sprintf('{"log_likelihood": %.6f}\n', logLik(fit)))
