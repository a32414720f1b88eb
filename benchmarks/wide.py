"""Simulation at the size of a chip: `python benchmarks/wide.py [section ...]`.

It prints Markdown tables, and stops if a rival's gradient differs from ours. With no argument it
runs the comparisons with the rivals, which are in the `bench` extra. Times are CPU time of all
threads together, with new angles at each call. A warm time is the median of calls for which the
sides take turns. Memory is the peak that NumPy and Python allocate.
"""

import argparse

import wide_fermions
import wide_networks
import wide_sectors

RIVALS = {
    "fermions": wide_fermions.against_rivals,
    "willow": wide_networks.willow,
    "loss": wide_sectors.loss,
}
OURS_ALONE = {
    "fermions_others": wide_fermions.other_questions,
    "fermions_tenfold": wide_fermions.scaling,
    "networks_tenfold": wide_networks.scaling,
    "sectors": wide_sectors.sectors,
    "sectors_tenfold": wide_sectors.sectors_tenfold,
    "cones": wide_sectors.cones,
}


def main() -> None:
    sections = RIVALS | OURS_ALONE
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"among {', '.join(sections)}")
    chosen = parser.parse_args().sections or list(RIVALS)
    if unknown := set(chosen) - set(sections):
        parser.error(f"Unknown sections {sorted(unknown)}. Choose among {list(sections)}.")
    for name in chosen:
        sections[name]()


if __name__ == "__main__":
    main()
