site_name: fwprob
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - Guide: [objectives.md, spaces.md, solvers.md, tables.md, pictures.md, troubleshooting.md, combinations.md, limits.md]
  - Models: [mixtures.md, parameters.md, effects.md, censoring.md, ode.md, design.md, exact-designs.md, response.md, other-models.md]
  - Further: [stochastic.md, constraints.md, mass.md, infinite-ends.md, densities.md, worst-cases.md, proof.md, differentiation.md, scale.md]
  - Evidence: [method.md, benchmarks.md, paper.md]
  - Reference: [api.md, contributing.md]
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            filters:
              - "!^_"
              # What the library's own packages read from each other.
              - "!^(coordinate_labels|column_labels|origin_on|needed_atoms|allowed_weights|takes_vectors)$"
              - "!^(marginal_of_data|reweighted_rows|step_plan)$"
            docstring_options: {warnings: false}
