"""Where the configs, the example and the DVC pipeline are."""

from osmhedge.runtime.source import PACKAGE

BUNDLE = PACKAGE / "bundle" if (PACKAGE / "bundle").is_dir() else PACKAGE.parents[1]
"""The folder with conf/, examples/, pipeline/ and dvc.yaml: a part of the wheel, or else the checkout."""
