"""The Fokker–Planck equation in one or two free states, by a Markov chain that approximates it.

That is the method of Kushner and Dupuis (2001). It keeps probability positive and conserved.

    diffusion    the drift and the noise of the free states, and the boundaries of each
    mesh         coordinates that resolve those boundaries, and nodes where the probability is
    scheme       the chain's rates on a mesh
    solving      fitting the mesh to a question, and halving it for the error
"""

from epidrift.experiments.distributions.fokker_planck.solving import solve

__all__ = ["solve"]
