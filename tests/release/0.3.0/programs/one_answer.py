import hdinfer as hd

csf = hd.datasets.load_alzheimer_csf()
model = hd.GeneralizedLinear.from_formula("Class ~ keep(age + male) + .", csf, family="binomial")
res = model.fit()
print(res.findings(fdr=0.1).index.tolist())
firm = res.refit()
print(firm.tidy()[["term", "estimate", "lower", "upper"]].round(3).to_csv(index=False))
test = firm.t_test("tau = 3")
print(test.pvalue_kind, test.effect.round(3), round(firm.pseudo_rsquared(), 4))
print(model.scan().loc[["tau", "VEGF"], ["estimate", "se"]].round(4).to_csv())
