"""Print each dependency of pyproject.toml, pinned to its lower bound."""

import tomllib

with open("pyproject.toml", "rb") as file:
    for requirement in tomllib.load(file)["project"]["dependencies"]:
        name, bound = requirement.split(">=")
        print(f"{name}=={bound}")
