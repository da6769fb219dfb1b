site_name: lifecube
site_dir: build/site
use_directory_urls: false  # so that the pages open from a folder; search needs `make manual`
strict: true
theme: { name: readthedocs, highlightjs: false }  # that would come from another host
extra_css: [manual.css]
plugins: [search]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, { toc: { permalink: true } }]
validation: { anchors: warn, omitted_files: warn }
hooks: [docs/tools/keys.py]
exclude_docs: tools/
nav:
  - Start:
      - Welcome: index.md
      - start/first-valuation.md
      - start/prophet-and-lifelib.md
  - Guides:
      - guides/year-end.md
      - guides/pension-fund.md
      - guides/income-protection.md
      - guides/savings.md
      - guides/with-profit.md
      - guides/pricing.md
      - guides/risk-margins.md
      - guides/calibration.md
      - guides/nightly.md
      - guides/results.md
  - Reference:
      - reference/run-file.md
      - reference/keys.md
      - reference/commands.md
      - reference/questions.md
      - reference/policies.md
      - reference/contracts.md
      - reference/own-contracts.md
      - reference/market.md
      - reference/mortality.md
      - reference/valuations.md
      - reference/stresses.md
      - reference/reserves.md
      - reference/solvency.md
      - reference/ifrs17.md
      - reference/result.md
      - reference/python.md
      - reference/clusters.md
  - Methods:
      - methods/methods.md
      - methods/papers.md
      - methods/performance.md
      - development.md
