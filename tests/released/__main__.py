import json

from tests.released import surface

# One line for each name keeps the file short and its differences readable.
sections = (
    f' "{section}": {{\n'
    + ",\n".join(f'  "{name}": {json.dumps(value)}' for name, value in entries.items())
    + "\n }"
    for section, entries in surface().items()
)
print("{\n" + ",\n".join(sections) + "\n}")
