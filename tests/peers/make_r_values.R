# Record what plm, fixest and sandwich give on the bundled panels, for test_peers_r.py.
#
# To rerun, from the root of the repository:
#
#   micromamba create -n peers -c conda-forge r-base r-plm r-fixest r-sandwich r-jsonlite
#   micromamba run -n peers Rscript tests/peers/make_r_values.R

library(plm)
library(fixest)
library(sandwich)
setFixest_nthreads(1)

# Logs of three columns as y, x and z, for the units with at least `least` complete years.
read_sample <- function(file, columns, least) {
  raw <- read.csv(file.path("xpanel/datasets/data", file), na.strings = "")
  d <- na.omit(setNames(data.frame(raw[1:2], log(raw[columns])), c("id", "year", "y", "x", "z")))
  d[ave(d$year, d$id, FUN = length) >= least, ]
}

samples <- list(
  produc = read_sample("produc.csv", c("gsp", "pc", "emp"), 17),
  pwt_unbalanced = read_sample("pwt.csv.gz", c("rgdpna", "rnna", "emp"), 20),
  co2_balanced = read_sample("co2.csv.gz", c("co2pc", "gdppc", "pop"), 51),
  co2_gap = read_sample("co2.csv.gz", c("co2pc", "gdppc", "pop"), 20)
)

values <- list()
record <- function(value, ...) values[[paste(..., sep = "/")]] <<- value
slopes <- function(model, cov = vcov(model), terms = c("x", "z")) {
  list(coef = unname(coef(model)[terms]), se = unname(sqrt(diag(cov))[terms]))
}
statistic <- function(test) list(stat = unname(test$statistic), pvalue = unname(test$p.value))

within_estimators <- function(name, p) {
  for (effect in c("individual", "twoways")) {
    m <- plm(y ~ x + z, p, model = "within", effect = effect)
    counts <- list(nobs = nobs(m), df_resid = df.residual(m))
    record(c(slopes(m), counts), name, "within", effect, "iid")
    record(slopes(m, vcovHC(m, type = "sss")), name, "within", effect, "sss")
    record(slopes(m, vcovHC(m, type = "HC0")), name, "within", effect, "HC0")
    record(slopes(m, vcovSCC(m, maxlag = 3)), name, "within", effect, "SCC")
  }
}

heterogeneous_estimators <- function(name, p) {
  for (model in c("mg", "dmg", "cmg")) {
    record(slopes(pmg(y ~ x + z, p, model = model)), name, "pmg", model)
  }
  # pcce loses digits to large means. Removing them changes no slope or error in exact arithmetic.
  for (column in c("y", "x", "z")) p[[column]] <- p[[column]] - mean(p[[column]])
  record(slopes(pcce(y ~ x + z, p, model = "p")), name, "pcce", "intercept")
  record(slopes(pcce(y ~ x + z, p, model = "p", trend = TRUE)), name, "pcce", "trend")
}

dependence_tests <- function(name, p) {
  within <- plm(y ~ x + z, p, model = "within")
  for (test in c("cd", "lm", "sclm")) {
    record(statistic(pcdtest(p$y, test = test)), name, "pcdtest", "series", test)
    record(statistic(pcdtest(y ~ x + z, p, test = test)), name, "pcdtest", "by_unit", test)
  }
  # plm offers the bias-corrected test for within models alone.
  for (test in c("cd", "lm", "sclm", "bcsclm")) {
    record(statistic(pcdtest(within, test = test)), name, "pcdtest", "within", test)
  }
}

unit_root_tests <- function(name, p) {
  balanced <- is.pbalanced(p)
  for (exo in c("intercept", "trend")) for (dfcor in c(TRUE, if (exo == "intercept") FALSE)) {
    for (test in c("ips", if (balanced) c("levinlin", "hadri"))) {
      found <- purtest(p$y, test = test, exo = exo, lags = 1, dfcor = dfcor)
      record(statistic(found$statistic), name, "purtest", test, exo, dfcor)
    }
  }
  # The p-value is clipped to a table's range, with a warning, and is not recorded.
  for (type in c("none", "drift", "trend")) {
    lags <- if (type == "trend") 2 else 1
    found <- suppressWarnings(cipstest(p$y, lags = lags, type = type))
    record(list(stat = unname(found$statistic)), name, "cipstest", type, lags)
  }
}

granger_tests <- function(name, p) {
  tests <- c("Wbar", "Ztilde", if (is.pbalanced(p)) "Zbar")
  for (order in c(if (name == "produc") 1, 2)) {
    stat <- function(test) unname(pgrangertest(y ~ x, p, order = order, test = test)$statistic)
    record(sapply(tests, stat, simplify = FALSE), name, "pgrangertest", order)
  }
}

fixest_estimators <- function(name, d) {
  fit <- function(formula, ...) feols(formula, d, panel.id = ~id + year, notes = FALSE, ...)
  # By default fixest gives both ways the smaller G; in xpanel each has its own G/(G-1).
  own_g <- ssc(G.df = "conventional")
  models <- list(
    iid = fit(y ~ x + z | id + year, vcov = "iid"),
    hetero = fit(y ~ x + z | id, vcov = "hetero"),
    trends = fit(y ~ x + z | id[year], cluster = ~id),
    two_way = fit(y ~ x + z | id, cluster = ~id + year, ssc = own_g),
    shifts = fit(d(y) ~ l(x, 0:2) + f(x) | id, cluster = ~id),
    dummies = fit(y ~ x + z + factor(year) | id, cluster = ~id)
  )
  for (case in names(models)) {
    m <- models[[case]]
    terms <- grep("factor", names(coef(m)), value = TRUE, invert = TRUE)
    counts <- list(nobs = nobs(m), k = attr(vcov(m, attr = TRUE), "df.K"))
    record(c(slopes(m, terms = terms), counts), name, "feols", case)
  }
}

for (name in names(samples)) {
  p <- pdata.frame(samples[[name]], index = c("id", "year"))
  within_estimators(name, p)
  fixest_estimators(name, samples[[name]])
  dependence_tests(name, p)
  # Across a gap, plm's trends count rows where xpanel's count years.
  if (all(is.pconsecutive(p))) {
    heterogeneous_estimators(name, p)
    unit_root_tests(name, p)
    granger_tests(name, p)
  }
}

# Kernel covariances of one country's regression in growth rates.
usa <- subset(samples$pwt_unbalanced, id == "USA")
growth <- lm(diff(y) ~ diff(x) + diff(z), usa)
for (kernel in c("Bartlett", "Parzen", "Quadratic Spectral", "Truncated")) {
  cov <- kernHAC(growth, kernel = kernel, bw = 3.5, prewhite = FALSE, adjust = FALSE)
  record(list(cov = unname(cov)), "pwt_unbalanced", "kernHAC", kernel)
}

packages <- c("plm", "fixest", "sandwich")
versions <- c(R = format(getRversion()), sapply(packages, function(p) format(packageVersion(p))))
values <- c(list(versions = as.list(versions)), values)
json <- sapply(values, jsonlite::toJSON, auto_unbox = TRUE, digits = I(17))
lines <- paste0('"', names(values), '":', json, collapse = ",\n")
writeLines(c("{", lines, "}"), "tests/peers/r_values.json")
