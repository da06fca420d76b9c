"""Write problems/ from the rules: python -m decbench.domains"""

from decbench.domains import DOMAINS
from decbench.formats import write_model

if __name__ == "__main__":
    for domain in DOMAINS.values():
        write_model(domain.build(), domain.path)
        print(f"Wrote problems/{domain.path.name}")
