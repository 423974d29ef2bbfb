site_name: jaxmp
site_description: Parallel MCMC in JAX
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
extra_css: [site.css]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, tables, {toc: {permalink: true, toc_depth: 3}}]
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false, returns_multiple_items: false}
            filters:  # private names, and the methods that only jaxmp's own samplers call
              - "!^_"
              - "!^(circles|color|conform|core|crank_nicolson|fits|for_rounds|has_one_plain_proposal|is_fixed)$"
              - "!^(deviations|log_ratio_of|misfit|offers|position_of|positions|variables|white_prior)$"
            inherited_members: [dials, probabilities, sample, signals, tuned]
            members_order: alphabetical
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - Four jobs: [statistical-model.md, simulators.md, catalogues.md, kernels.md]
  - Models: [models.md, numpyro.md]
  - Inference: [infer.md, results.md, forecasts.md, modes.md, how-to.md, warnings.md]
  - Your own chains: [choosing.md, learning.md, gradients.md, delayed-acceptance.md, long-runs.md, scaling.md]
  - The paper: [paper.md, problems.md, advection-diffusion.md, stokes-shape.md]
  - Look up: [reference.md, api.md, performance.md, formats.md, architecture.md, bibliography.md]
