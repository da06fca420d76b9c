"""Write problems/ from the rules: python -m decbench.domains"""

from decbench.domains.catalogue import DOMAINS
from decbench.domains.loading import build
from decbench.formats import write_model

if __name__ == "__main__":
    for domain in DOMAINS.values():
        if domain.has_file:
            write_model(build(domain).tensors(), domain.path)
            print(f"Wrote problems/{domain.path.name}")
