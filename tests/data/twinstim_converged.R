# Writes twinstim_converged.csv: R's fits of the cases in twinstim.json, continued to a tight tolerance.
# Usage, from the repository: Rscript tests/data/twinstim_converged.R
source("benchmarks/imd.R")
powerlaw <- c(-5.7136, -0.8082, 0.7723, -0.1756, 1.7159, 0.9483)
cases <- list(
  imd_gaussian = list(200, siaf.gaussian(), NULL, c(-12.5089, -0.9129, 0.7048, -0.2378, 2.7652)),
  imd_exponential = list(200, siaf.exponential(), NULL, c(-11.7244, -0.8951, 0.6634, -0.2697, 2.4466)),
  imd_powerlaw = list(Inf, siaf.powerlaw(), NULL, powerlaw),
  imd_student = list(Inf, siaf.student(), NULL, c(-6.9451, -0.8, 0.7748, -0.1432, 1.7744, 0.1603)),
  imd_gaussian_decaying = list(
    200, siaf.gaussian(), tiaf.exponential(), c(-12.1848, -0.908, 0.6729, -0.2418, 2.7572, 0.0209)
  )
)
rows <- lapply(names(cases), function(name) {
  case <- cases[[name]]
  fit <- twinstim(
    endemic, ~ type + agegrp, case[[2]], if (is.null(case[[3]])) tiaf.constant() else case[[3]],
    data = imd(case[[1]], 128), subset = !is.na(agegrp), verbose = FALSE,
    optim.args = list(
      par = c(-20.55, -0.044, 0.213, 0.32, case[[4]]), method = "BFGS",
      control = list(trace = 0, reltol = 1e-14, maxit = 500)
    )
  )
  data.frame(
    case = name, log_likelihood = c(fit$loglik), name = names(coef(fit)), coef = coef(fit),
    se = sqrt(diag(vcov(fit)))
  )
})
write.csv(do.call(rbind, rows), "tests/data/twinstim_converged.csv", row.names = FALSE)
