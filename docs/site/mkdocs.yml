site_name: stiefax
docs_dir: ..
site_dir: ../../build/site
strict: true
exclude_docs: |
  /site/
  *.py
  __pycache__/
hooks: [hooks.py]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
nav:
  - Home: index.md
  - Recipes: recipes.md
  - Solving: solving.md
  - Constraints: constraints.md
  - Terms: terms.md
  - Many starts: many-starts.md
  - Training: training.md
  - Transformations: transformations.md
  - Geodesics: geodesics.md
  - Questions: questions.md
  - Migrating: migrating.md
  - Mathematics: mathematics.md
  - Performance: performance.md
  - API reference: api.md
  - Architecture: architecture.md
