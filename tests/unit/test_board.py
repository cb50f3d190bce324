from msgspec.structs import replace

from tests.support.facts import after, submitted
from tests.support.nodes import node
from vulcan.scheduler.board import OFFER_TIMEOUT_S, Board, Entry
from vulcan_events.workload import Completed, Result, Started


def board_of(*isolations):
    board = Board()
    for sequence, isolation in enumerate(isolations, 1):
        board.place(Entry(replace(after(submitted(isolation=isolation)), id=str(sequence)), sequence, sequence))
    return board


def offered(board, nodes, now=0):
    return [(entry.workload.id, entry.node_id) for entry in board.offers(nodes, now)]


def record(board, workload_id, *facts):
    entry = board.entries["acme", workload_id]
    entry.workload = after(*facts, state=entry.workload)
    board.place(entry)


def test_the_oldest_work_goes_first_and_only_into_free_slots():
    board, nodes = board_of("jail", "gvisor", "jail"), [node("jail", "gvisor", slots=2)]
    assert offered(board, nodes) == [("1", "n1"), ("2", "n1")]
    assert offered(board, nodes) == []
    record(board, "1", Started(1, "n1"), Completed(1, Result()))
    assert offered(board, nodes) == [("3", "n1")]


def test_work_that_no_node_can_take_blocks_nothing():
    assert offered(board_of("microvm", "jail"), [node("jail")]) == [("2", "n1")]


def test_work_goes_to_the_node_with_the_most_room():
    nodes = [node("jail", name="small"), node("jail", name="large", slots=3)]
    assert offered(board_of("jail"), nodes) == [("1", "large")]


def test_an_unanswered_offer_is_made_again_but_a_claimed_one_is_not():
    board, nodes = board_of("jail", "jail"), [node("jail", slots=2)]
    offered(board, nodes)
    record(board, "1", Started(1, "n1"))
    assert offered(board, nodes, now=OFFER_TIMEOUT_S * 2) == [("2", "n1")]


def test_a_replay_starts_before_the_oldest_unfinished_workload():
    board = board_of("jail", "jail")
    record(board, "1", Started(1, "n1"), Completed(1, Result()))
    assert board.replay_after(9) == 1
    record(board, "2", Started(1, "n1"), Completed(1, Result()))
    assert board.replay_after(9) == 9
