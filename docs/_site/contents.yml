root: README
subtrees:
  - caption: Tutorials
    entries:
      - file: docs/guide
      - file: docs/forced-flow
      - file: docs/notebooks
        entries:
          - glob: notebooks/*
  - caption: How to
    entries:
      - file: docs/flows
      - file: docs/sweeps
      - file: docs/charts
      - file: docs/error-bars
      - file: docs/derivatives
      - file: docs/periodic-orbits
      - file: docs/tangent-space
      - file: docs/refine
      - file: docs/other-models
      - file: docs/large-jobs
      - file: docs/clusters
      - file: docs/command
      - file: docs/extending
  - caption: Reference
    entries:
      - file: docs/api
        entries:
          - glob: docs/generated/*
          - glob: docs/generated/jaxlyap/*
      - file: docs/store-format
      - file: docs/upgrading
      - file: docs/migrating
  - caption: Background
    entries:
      - file: docs/method
      - file: docs/validation
        entries:
          - file: experiments/paper/results
          - file: experiments/calibration/results
          - file: experiments/random_systems/results
          - file: experiments/refining/results
          - file: experiments/design/results
          - file: experiments/tangent/results
      - file: docs/benchmarks
        entries:
          - file: experiments/benchmarks/results
          - file: experiments/gpu_audit/results
      - file: docs/architecture
      - file: CONTRIBUTING
