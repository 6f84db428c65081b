# Writes the figures that test_regression_against_r.py compares with.
# Rscript regression_reference.R DIR > regression_reference.csv
suppressMessages({ library(survival); library(sandwich); library(survey); library(splines) })
study <- function(name) read.csv(file.path(commandArgs(TRUE), paste0(name, ".csv.gz")), na.strings = "")
tight <- glm.control(1e-12, 100)
cat("model,term,coefficient,std_error\n")
show <- function(name, model, terms, covariance = vcov(model)) for (term in names(terms)) cat(sprintf(
  '%s,"%s",%.9g,%.9g\n', name, term, coef(model)[terms[term]], sqrt(covariance[terms[term], terms[term]])
))

indo <- transform(study("indo_rct"), y = outcome == "1_yes", w = rx == "1_indomethacin")
shown <- c(treatment = "wTRUE", risk = "risk", "gender[2_male]" = "gender2_male")
show("indo", glm(y ~ w + age + risk + gender + site, binomial, indo, control = tight), shown)
show("indo by site", glm(y ~ w + age + risk + gender + site, binomial, indo, control = tight), shown)
show("indo curved", glm(y ~ w * risk + ns(age, 3) + gender, binomial, indo, control = tight),
  c(shown, "treatment:risk" = "wTRUE:risk"))

colon <- transform(study("colon"), rx = relevel(factor(rx), "Obs"), k = 1 + age %% 4, ward = id %% 60,
  months = ceiling(time / 90), set = id %/% 4, gap = is.na(nodes))
colon$filled <- ifelse(colon$gap, mean(colon$nodes, na.rm = TRUE), colon$nodes)
shown <- c(treatment = "rxLev+5FU", "rx[Lev]" = "rxLev", age = "age")
show("colon", coxph(Surv(time, status) ~ rx + age + sex + filled + gap, colon),
  c(shown, nodes = "filled", "nodes[(missing)]" = "gapTRUE"))
show("colon tied", coxph(Surv(months, status) ~ rx + age + node4 + strata(extent), colon, weights = k,
  cluster = ward), shown)
show("colon weighted", coxph(Surv(months, status) ~ rx + age, colon, weights = k, robust = TRUE), shown)
show("colon competing", coxph(Surv(time, status == 1 & surg == 0) ~ rx + age, colon), shown)
model <- glm(status ~ rx + age + offset(log(time)), poisson, colon, control = tight)
show("colon rate", model, shown, vcovCL(model))
model <- glm(status ~ rx + age + factor(ward) + offset(log(time)), poisson, colon, control = tight)
show("colon rate by ward", model, shown, vcovCL(model, ~ward))
design <- svydesign(~ward, strata = ~ I(ward %% 6), weights = ~k, data = colon)
show("colon survey", svyglm(status ~ rx + age, design, family = quasibinomial, control = tight), shown)

gusto <- subset(study("gusto"), tx != "SK+tPA")
model <- glm(day30 ~ tx + age + sex + Killip + sysbp + pulse + miloc + pmi, binomial, gusto, control = tight)
shown <- c(treatment = "txtPA", age = "age", "Killip[IV]" = "KillipIV")
show("gusto", model, shown)
show("gusto by region", model, shown, vcovCL(model, ~regl))

star <- subset(study("star"), stark != "regular+aide" & !is.na(readk) & !is.na(lunchk) & !is.na(experiencek))
shown <- c(treatment = "starksmall", experiencek = "experiencek", "gender[male]" = "gendermale")
model <- lm(readk ~ stark + gender + lunchk + experiencek, star)
show("star", model, shown)
show("star by school", model, shown, vcovCL(model, ~schoolidk))
show("star within schools", update(model, . ~ . + factor(schoolidk)), shown)
model <- update(model, weights = 1 + mathk %% 3)
show("star weighted", model, shown, vcovCL(model))
model <- glm(readk ~ stark + gender + lunchk + experiencek, quasipoisson, star, control = tight)
show("star ratio", model, shown, vcovCL(model))

show("infert", clogit(case ~ I(spontaneous > 0) + induced + strata(stratum), infert),
  c(treatment = "I(spontaneous > 0)TRUE", induced = "induced"))
ist <- subset(study("ist"), COUNTRY == "ITAL")
show("ist by hospital", clogit(I(OCCODE < 3) ~ RXASP + AGE + RCONSC + strata(HOSPNUM), ist),
  c(treatment = "RXASPY", AGE = "AGE", "RCONSC[U]" = "RCONSCU"))
