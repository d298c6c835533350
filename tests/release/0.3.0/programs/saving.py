import hdinfer as hd

mice = hd.datasets.load_nutrimouse()
hd.MultivariateLinear.from_formula("lipid_* ~ keep(diet) + gene_*", mice).fit().save("lipids.hdinfer", row_values=True)
again = hd.load("lipids.hdinfer")
print(type(again).__name__, again.selected)
print(again.predict(mice[:2]).iloc[:, :3].round(4).to_csv())
print(again.resid.iloc[:2, :3].round(4).to_csv())
