import numpy as np

from rayshard.coding.pieces import PartialBlock, Piece, Slab, merged, packed

VALUES = np.arange(60.0).reshape(5, 4, 3)


def filled(order):
    slab, blocks = Slab(order), {}
    for number in sorted(order):
        partial = PartialBlock(number, (4, 3), slab)
        for row in (2, 2, 0):
            assert partial.finish() is None
            partial.add(Piece((4, 3), row, 0, VALUES[number, row : row + 2]))
        blocks[number] = partial.finish()
    return blocks


def test_a_chunk_in_its_slabs_order_is_one_block_with_no_copy():
    blocks = filled([4, 0, 3, 1])
    (whole,) = merged([blocks[0], blocks[3], blocks[1]])
    np.testing.assert_array_equal(whole.matrix, VALUES[[0, 3, 1]].reshape(-1, 3))
    assert np.shares_memory(whole.matrix, blocks[3].matrix)


def test_blocks_in_any_other_order_stay_apart_and_still_pack():
    blocks = filled([4, 0, 3, 1]) | filled([2])
    for order in [3, 0], [4, 3], [1, 2]:
        chunk = [blocks[number] for number in order]
        assert merged(chunk) == chunk
        np.testing.assert_array_equal(packed(chunk), VALUES[order].reshape(-1, 3))


def test_each_run_of_neighbours_is_merged_by_itself():
    blocks, order = filled([4, 0, 3, 1]) | filled([2]), [3, 1, 2, 4, 0]
    runs = merged([blocks[number] for number in order])
    assert [len(run.matrix) for run in runs] == [8, 4, 8]
    np.testing.assert_array_equal(packed(runs), VALUES[order].reshape(-1, 3))
