"""Which of 120 genes affect 21 liver lipids in 40 mice?"""

import hdinfer as hd

mice = hd.datasets.load_nutrimouse()
res = hd.MultivariateRandomEffects.from_formula("lipid_* ~ gene_*", mice).fit()
print(res.summary())
