# Times one twinstim fit, without the preparation of its geometry. Prints seconds and log-likelihood.
source("benchmarks/imd.R")
gaussian <- commandArgs(TRUE)[1] == "imd_gaussian"
events <- imd(if (gaussian) 200 else Inf, 32)
fit <- function(...) {
  twinstim(endemic, ..., data = events, subset = !is.na(agegrp), verbose = FALSE,
           optim.args = list(control = list(trace = 0)))
}
# The start values of the vignette.
start <- coef(fit(epidemic = ~0))
if (!gaussian) start <- c(start, "e.(Intercept)" = -6.2, "e.siaf.1" = 1.5, "e.siaf.2" = 0.9)
siaf <- if (gaussian) siaf.gaussian() else siaf.powerlaw()
seconds <- system.time(result <- fit(epidemic = ~ type + agegrp, siaf = siaf, start = start))
cat(seconds[["elapsed"]], format(c(result$loglik), digits = 12), "\n")
