# Untried: see CONTRIBUTING.md.
name: Tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  tests:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.13"]
        resolution: [highest]
        include:
          - { os: ubuntu-latest, python: "3.11", resolution: lowest-direct }
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    defaults:
      run:
        shell: bash
    env:
      OMP_NUM_THREADS: "1"
      OPENBLAS_NUM_THREADS: "1"
      PYTHONUTF8: "1" # the tests read their reports back as text
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: Install Pango, poppler and R
        if: runner.os == 'Linux'
        run: |
          sudo apt-get update
          sudo apt-get install --yes --no-install-recommends libpango-1.0-0 libpangoft2-1.0-0 \
            libharfbuzz-subset0 fonts-dejavu-core poppler-utils r-cran-reticulate r-cran-survival
      - name: Install Pango and poppler
        if: runner.os == 'macOS'
        run: |
          brew install pango poppler
          sudo mkdir -p /usr/local/lib
          sudo ln -sf "$(brew --prefix)"/lib/lib{gobject,pango,harfbuzz,fontconfig}*.dylib /usr/local/lib/
      - name: Install Pango
        if: runner.os == 'Windows'
        run: |
          C:/msys64/usr/bin/bash -lc "pacman --sync --noconfirm mingw-w64-x86_64-pango"
          echo 'WEASYPRINT_DLL_DIRECTORIES=C:\msys64\mingw64\bin' >>"$GITHUB_ENV"
      - name: Install cfimp
        run: |
          python -m pip install uv
          uv pip compile pyproject.toml --extra dask --extra demo --extra files --extra word \
            --resolution ${{ matrix.resolution }} --output-file versions.txt
          uv pip install --system --constraint versions.txt --editable ".[test]"
      - run: python -m pytest --numprocesses auto --dist worksteal

  lint-and-docs:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make lint docs
      - uses: actions/upload-artifact@v4
        with:
          name: site
          path: build/site
