site_name: hdinfer
site_description: Variable selection and inference for data with far more variables than rows
theme:
  name: mkdocs
  highlightjs: false
exclude_docs: quickstart.py
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            inherited_members: true
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Start: index.md
  - Glossary: glossary.md
  - Worked analyses:
      - Genetics with relatives: analyses/genetics.md
      - Time to metastasis: analyses/metastasis.md
      - Tumour and normal tissue: analyses/tissues.md
  - Your data:
      - Formulas and input: input.md
      - Where the data lives: data-sources.md
      - How rows are matched: matching.md
      - Related rows: related-rows.md
      - Large data: large-data.md
  - Models:
      - Generalized linear: models/generalized-linear.md
      - Survival: models/survival.md
      - Several classes: models/classes.md
      - Multivariate linear: models/linear.md
      - Random effects: models/random-effects.md
      - Additive: models/additive.md
      - Varying coefficients: models/varying-coefficient.md
      - Ranking: models/ranking.md
      - Two samples: models/two-sample.md
      - One sample, pairs, several groups: models/means.md
      - Which variables, and which sets: models/variables-and-sets.md
  - Results:
      - Fits and results: results.md
      - Inference: inference.md
      - Many responses: responses.md
      - Prediction: prediction.md
      - Saving: saving.md
      - scikit-learn: scikit-learn.md
  - Notes on methods:
      - Formulas, files and rows: methods/input.md
      - Related rows: methods/related-rows.md
      - Large data: methods/large-data.md
      - Generalized linear: methods/generalized-linear.md
      - Multivariate linear: methods/linear.md
      - Random effects: methods/random-effects.md
      - Additive: methods/additive.md
      - Varying coefficients: methods/varying-coefficient.md
      - Ranking: methods/ranking.md
      - Tests of means: methods/means.md
      - Fits and results: methods/results.md
      - Inference: methods/inference.md
      - Many responses: methods/responses.md
      - Prediction: methods/prediction.md
  - Benchmarks:
      - Scorecard: benchmarks.md
      - Findings: benchmarks/findings.md
      - After selection: benchmarks/after-selection.md
      - Related rows: benchmarks/related-rows.md
      - Multivariate models: benchmarks/multivariate.md
      - Generalized models, rankings, prediction: benchmarks/generalized.md
      - Curves: benchmarks/curves.md
      - Means and sets: benchmarks/means.md
      - Scans: benchmarks/scans.md
      - Speed and scale: benchmarks/speed.md
  - Reference:
      - API: api.md
      - From R or statsmodels: coming-from.md
      - Compatibility: compatibility.md
      - Architecture: architecture.md
      - Developing: developing.md
