# This workflow runs `.ci/run`, so it has the same steps as a check on your own machine.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      # The last version becomes `python3`. The script finds the newer one for the newest jax.
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.13
            3.11
      - name: Install jemalloc, under which XLA compiles sooner
        run: sudo apt-get update && sudo apt-get install -y libjemalloc2
      - run: .ci/run
      - uses: actions/upload-artifact@v4
        with:
          name: site
          path: out/site
