name: Check and build

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          # The last one becomes python3.
          python-version: |
            3.13
            3.11
      - run: bash .ci/run

  newest:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: python packaging/launch.py --test

  installers:
    strategy:
      fail-fast: false
      matrix:
        include:
          # The Linux packages run on the C library that they were built with, and on newer ones.
          - { os: ubuntu-24.04, container: "ubuntu:22.04", program: build/frozen/tomogui/tomogui }
          - { os: windows-2022, program: build/frozen/tomogui/tomogui.exe }
          - { os: macos-15, program: build/frozen/tomogui.app/Contents/MacOS/tomogui }
    runs-on: ${{ matrix.os }}
    container: ${{ matrix.container }}
    timeout-minutes: 60
    steps:
      - name: Install what Python needs of a bare system
        if: matrix.container
        run: |
          apt-get update
          apt-get install -y --no-install-recommends ca-certificates libexpat1 libsqlite3-0
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: python packaging/build.py
      - name: Reconstruct a scene on two workers
        shell: bash
        run: |
          ${{ matrix.program }} synthesize --out build/scene --frames 2
          ${{ matrix.program }} reconstruct build/scene/experiment.toml --out build/results --workers 2
      - uses: actions/upload-artifact@v4
        with:
          name: tomogui-${{ runner.os }}
          path: dist/
          compression-level: 0
          if-no-files-found: error
