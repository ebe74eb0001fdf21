import numba
import numpy as np
import pytest
from problems import assert_within
from scipy import stats

from epidrift.engine.noise import Increments, Noise, merge
from epidrift.engine.philox import normals, philox

AREAS = ("space-time", "levy")
# The known answers that are published with Random123: counter, key, output.
KNOWN = [
    ([0] * 4, [0, 0], [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
    ([0xFFFFFFFF] * 4, [0xFFFFFFFF] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    (
        [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
        [0xA4093822, 0x299F31D0],
        [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
    ),
]
compiled_philox = numba.njit(lambda a, b, c, d, seed: philox(a, b, c, d, seed))


def specified_words(a, b, c, d, seed):
    """Philox4x32-10 in Python's integers."""
    keys = [seed % 2**32, seed >> 32]
    for _ in range(10):
        (high0, low0), (high1, low1) = divmod(0xD2511F53 * a, 2**32), divmod(0xCD9E8D57 * c, 2**32)
        a, b, c, d = high1 ^ b ^ keys[0], low1, high0 ^ d ^ keys[1], low0
        keys = [(keys[0] + 0x9E3779B9) % 2**32, (keys[1] + 0xBB67AE85) % 2**32]
    return [a, b, c, d]


def specified_normal(seed, path, step, channel, kind):
    """The stream as docs/architecture.md defines it. It must never change."""
    words = specified_words(path, step // 4, channel, kind, seed)
    high, low = words[2:] if step % 4 >= 2 else words[:2]
    radius = np.sqrt(-2 * np.log(((high << 8 | low >> 24) + 0.5) / 2**40))
    angle = 2 * np.pi * (low % 2**24 + 0.5) / 2**24 - np.pi
    return radius * (np.sin(angle) if step % 2 else np.cos(angle))


@pytest.mark.parametrize(("counter", "key", "output"), KNOWN)
def test_philox_gives_the_published_answers(counter, key, output):
    seed = key[1] << 32 | key[0]
    assert specified_words(*counter, seed) == output
    assert list(compiled_philox(*map(np.uint64, [*counter, seed]))) == output


@pytest.mark.parametrize("seed", [0, 1, 2**64 - 1])
def test_the_stream_is_the_one_specified(seed):
    steps, paths = range(3, 14), range(2**31, 2**31 + 40)
    drawn = Noise(seed, 3, [(0, 2)]).draw(steps, paths, AREAS)

    def specified(kind, channels):
        return np.array(
            [
                [[specified_normal(seed, p, s, c, kind) for p in paths] for c in channels]
                for s in steps
            ]
        )

    W, H = specified(0, range(3)), specified(1, range(3)) / 12**0.5
    A = H[:, 0] * W[:, 2] - W[:, 0] * H[:, 2] + specified(2, [1])[:, 0] / 12**0.5
    for found, expected in zip(drawn, (W, H, A[:, None]), strict=True):
        assert found == pytest.approx(expected, abs=1e-13)


def test_a_variate_does_not_depend_on_what_is_drawn_with_it():
    whole = normals(9, 0, np.arange(3), range(40), range(700))
    assert np.array_equal(normals(9, 0, [2], range(5, 7), range(7, 8)), whole[5:7, 2:, 7:8])


def test_the_distribution_and_its_tails():
    z = normals(10, 0, [0], range(2000), range(10_000)).ravel()
    assert stats.kstest(z[:1_000_000], "norm").pvalue > 1e-4
    assert_within(z.mean(), 0, z.size**-0.5)
    assert_within((z * z).mean(), 1, (2 / z.size) ** 0.5)
    for level in (2, 3, 4, 4.5):
        expected = z.size * stats.norm.sf(level)
        assert_within([(z > level).sum(), (z < -level).sum()], expected, expected**0.5)


@pytest.mark.parametrize("power", [1, 2])
def test_independence_across_steps_sources_paths_seeds_and_kinds(power):
    def draw(seed, kind):
        return normals(seed, kind, [0, 1], range(400), range(1000)) ** power

    z = draw(11, 0)
    pairs = [(z[lag:], z[:-lag]) for lag in (1, 2, 3, 4)]
    pairs += [(z[..., lag:], z[..., :-lag]) for lag in (1, 8, 256)]
    pairs += [(z[:, 0], z[:, 1]), (z[::2], z[1::2]), (z, draw(12, 0)), (z, draw(11, 1))]
    for first, second in pairs:
        assert_within(np.corrcoef(first.ravel(), second.ravel())[0, 1], 0, first.size**-0.5)


@pytest.mark.parametrize("merged", [1, 6])
def test_areas_have_their_true_moments(merged):
    W, H, A = Noise(13, 2, [(0, 1)], merged).draw(range(10), range(20_000), AREAS)
    for sample, expected in [
        (W**2, 1),
        (H**2, 1 / 12),
        (W * H, 0),
        (A**2, 1 / 4),
        (A[:, 0] * H[:, 0] * W[:, 1], 1 / 12),
    ]:
        assert_within(sample.mean(), expected, sample.std() / sample.size**0.5)


def test_merging_gives_the_areas_of_the_whole_path():
    steps = np.random.default_rng(14).normal(size=(12, 2, 5))
    polygon = Increments(steps, 0 * steps, np.zeros((12, 1, 5)))
    path = np.insert(steps.cumsum(axis=0), 0, 0, axis=0) / 12**0.5
    space_time = np.trapezoid(path, dx=1 / 12, axis=0) - path[-1] / 2
    shoelace = (path[:-1, 0] * path[1:, 1] - path[1:, 0] * path[:-1, 1]).sum(axis=0) / 2
    for whole in (merge(polygon, 12, [(0, 1)]), merge(merge(polygon, 3, [(0, 1)]), 4, [(0, 1)])):
        assert whole.W[0] == pytest.approx(path[-1])
        assert whole.H[0] == pytest.approx(space_time)
        assert whole.A[0, 0] == pytest.approx(shoelace)
