"""Which of 127 spinal-fluid biomarkers go with cognitive impairment in 333 adults?"""

import hdinfer as hd

csf = hd.datasets.load_alzheimer_csf()
res = hd.GeneralizedLinear.from_formula("Class ~ keep(age + male) + .", csf, family="binomial").fit()
print(res.summary())
