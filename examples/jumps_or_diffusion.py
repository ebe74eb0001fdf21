"""Which method does an SIR model need, as its population grows?"""

import epidrift as ed

if __name__ == "__main__":
    for people, cases in [(100, 3), (1000, 10)]:
        model = ed.catalog["sir-demographic"].with_initial(S=people - cases, I=cases)
        result = ed.compare_jumps(model, seed=1)
        distance, margin = result.table[["distance", "margin"]].max()
        print(
            f"{people:>5} people: use {result.cheapest}. The diffusion {result.verdict}, at a "
            f"distance of {distance:.3f} ± {margin:.3f}."
        )
    result.report("jumps.html")
