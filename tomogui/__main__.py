"""`python -m tomogui` is the `tomogui` command."""

from tomogui.cli.entry import main

if __name__ == "__main__":
    main()
