name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.13"]
        oldest: [false]
        include:
          - {python: "3.11", oldest: true}
    env:
      VENV: ${{ matrix.oldest && '.venv-oldest' || '.venv' }}
    container: python:${{ matrix.python }}  # Debian, which packages Chromium
    steps:
      - uses: actions/checkout@v4
      - name: Install a browser, for the test of the leaderboard's page
        run: apt-get update -qq && apt-get install -y -qq --no-install-recommends chromium fonts-dejavu-core
      - name: Install PyTorch without its GPU libraries
        run: |
          python3 -m venv $VENV
          $VENV/bin/pip install --constraint constraints.txt --index-url https://download.pytorch.org/whl/cpu torch
      - run: make test
        if: ${{ !matrix.oldest }}
      - run: make test-oldest
        if: ${{ matrix.oldest }}
