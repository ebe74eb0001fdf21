"""From what population size on does the diffusion approximation of an SIR model hold?"""

import epidrift as ed

if __name__ == "__main__":
    for people, cases in [(10, 1), (100, 3), (1000, 10)]:
        model = ed.catalog["sir-demographic"].with_initial(S=people - cases, I=cases)
        result = ed.compare_jumps(model, seed=1)
        distance, margin = result.table[["distance", "margin"]].max()
        print(
            f"{people:>5} people: {result.verdict}, at a distance of {distance:.3f} ± {margin:.3f}"
        )
    result.report("jumps.html")
