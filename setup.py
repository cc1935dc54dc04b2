"""Build rmsens from the version, requirements and scripts in settings.ini."""

from configparser import ConfigParser
from pathlib import Path

from setuptools import find_packages, setup

config = ConfigParser(default_section="shared")
config.read(Path(__file__).parent / "settings.ini", encoding="utf-8")
settings = config["DEFAULT"]

# Folders that live at the top of the repository and inside the package once it is installed.
shipped = {
    "rmsens.data": "data",
    "rmsens.reports": "nbs/reports",
    "rmsens.chapters": "nbs/book",
    "rmsens.r": "r",
}

setup(
    version=settings["version"],
    description=settings["description"],
    python_requires=f">={settings['min_python']}",
    install_requires=settings["requirements"].split(),
    extras_require={name: value.split() for name, value in config["extras"].items()},
    entry_points={"console_scripts": settings["console_scripts"].split()},
    packages=[*find_packages(include=["rmsens", "rmsens.*"]), *shipped],
    package_dir={"rmsens": "rmsens", **shipped},
    package_data={
        "rmsens": ["py.typed"],
        "rmsens.data": ["*.csv", "*.md", "*.toml", "*.bib", "*.html", "*.j2"],
        "rmsens.reports": ["*.ipynb"],
        "rmsens.chapters": ["*.ipynb", "*.toml", "lab/*.ipynb", "print/*"],
        "rmsens.r": ["*.R"],
    },
)
