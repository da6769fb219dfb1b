site_name: lifecube
site_dir: build/site
use_directory_urls: false  # so that the site opens from a folder
strict: true
theme: { name: mkdocs, highlightjs: false }
validation: { anchors: warn, omitted_files: warn }
hooks: [docs/reference.py]
exclude_docs: "*.py"
nav:
  - Start: index.md
  - Tutorial: tutorial.md
  - A pension fund: pension-fund.md
  - A with-profit fund: with-profit.md
  - Price a product: pricing.md
  - A year end:
      - From policies to the auditor: year-end.md
      - Segments: segments.md
      - Assets: assets.md
      - The standard formula: standard-formula.md
      - IFRS 17: ifrs17.md
      - The bridge: bridge.md
  - Setting up a run:
      - Which valuation: valuations.md
      - The run file: run-file.md
      - Questions and warnings: questions.md
      - What cannot go together: limits.md
      - Every key: reference.md
      - Policies: policies.md
      - Contracts and timing: contracts.md
      - Charges and universal life: accounts.md
      - Tables of assumptions: assumptions.md
      - Reinsurance and new business: reinsurance.md
      - Partners and guarantees: two-lives.md
      - Lives in several states: states.md
      - Pools: pools.md
      - The market: market.md
      - Calibration: calibration.md
      - Inflation: inflation.md
      - Mortality: mortality.md
      - Life tables: life-tables.md
      - The affine market: affine.md
      - Reserves and profit: reserves.md
      - Capital: capital.md
      - Stresses: stresses.md
  - The night:
      - Nightly runs: nightly.md
      - Kubernetes: kubernetes.md
      - On a GPU: gpu.md
  - The morning after:
      - Explain, export and report: morning.md
      - Queries: queries.md
      - The result: result.md
      - Python: python.md
  - Inside:
      - Methods: methods.md
      - Performance: performance.md
      - Architecture: development.md
