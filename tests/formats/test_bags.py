"""ROS bags, and rostopic's tables."""

import sqlite3
import sys
from contextlib import closing

import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

import owrcli
from tests.formats.walk import ANCHORS, FIXES, IDS, PATH_M, RANGE_M, TIME_S, assert_the_walks_ranges
from tests.support import collecting, owr, values, xyz

CUSTOM = {"anchor": "links.address", "range": "links.metres"}
DEFINITIONS = {
    "kit/msg/Link": "string address\nfloat32 metres",
    "kit/msg/Round": "std_msgs/Header header\nkit/Link[] links",
    "tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms",
    "gtec/msg/Ranging": "uint16 anchorId\nuint16 tagId\nint32 range\nint32 seq\nfloat64 rss",
    "nlink/msg/Tag": "uint8 role\nuint8 id\nfloat32[3] pos_3d\nfloat32[8] dis_arr",
    "nlink/msg/Anchorframe0": "uint8 role\nuint8 id\nnlink/Tag[] nodes",
    "nlink/msg/Node": "uint8 role\nuint8 id\nfloat32 dis",
    "nlink/msg/Nodeframe3": "uint8 role\nuint8 id\nnlink/Node[] nodes",
}
NANOSECONDS = [round(time_s * 10) * 10**8 for time_s in TIME_S]


def message(store, kind, given):
    """Build a message, with zeros wherever nothing is given."""

    def field(node, value):
        form, detail = node
        if form == Nodetype.NAME:
            return message(store, detail, value or {})
        if form == Nodetype.BASE:
            return value or ("" if detail[0] == "string" else 0)
        inner, size = detail
        if inner[0] == Nodetype.NAME:
            return [field(inner, v) for v in value or []]
        return np.zeros(size) if value is None else np.array(value, inner[1][0])

    fields = store.fielddefs[kind][1]
    return store.types[kind](**{name: field(node, given.get(name)) for name, node in fields})


def header(n, frame=""):
    seconds, rest = divmod(NANOSECONDS[n], 10**9)
    return {"header": {"stamp": {"sec": seconds, "nanosec": rest}, "frame_id": frame}}


def place(n, shift_m=0):
    return dict(zip("xyz", PATH_M[n] + shift_m, strict=True))


def ranges(n):
    for name, range_m in zip(IDS, RANGE_M[n], strict=True):
        yield f"/uwb/{name}", "sensor_msgs/msg/Range", header(n, name) | {"range": range_m}


def custom(n):
    links = [{"address": a, "metres": r} for a, r in zip(IDS, RANGE_M[n], strict=True)]
    yield "/kit", "kit/msg/Round", header(n) | {"links": links}


def pose(n):
    yield "/pose", "geometry_msgs/msg/PoseStamped", header(n) | {"pose": {"position": place(n)}}


def odometry(n):
    yield "/odom", "nav_msgs/msg/Odometry", header(n) | {"pose": {"pose": {"position": place(n)}}}


def transforms(n):
    moves = [
        header(n) | {"child_frame_id": body, "transform": {"translation": place(n, shift_m)}}
        for body, shift_m in (("wand", 1), ("cart", 0))
    ]
    yield "/tf", "tf2_msgs/msg/TFMessage", {"transforms": moves}


def write_bag(path, storage, *makers, compressed=False):
    store = get_typestore(Stores.ROS1_NOETIC if storage == "ros1" else Stores.ROS2_HUMBLE)
    for kind, text in DEFINITIONS.items():
        store.register(get_types_from_msg(text, kind))
    if storage == "ros1":
        writer, serialize = rosbag1.Writer(path), store.serialize_ros1
    else:
        plugin = rosbag2.StoragePlugin[storage.upper()]
        writer, serialize = (
            rosbag2.Writer(path, version=9, storage_plugin=plugin),
            store.serialize_cdr,
        )
    if compressed:
        writer.set_compression(rosbag2.CompressionMode.MESSAGE, rosbag2.CompressionFormat.ZSTD)
    with writer:
        connections, count = {}, 0
        for n in range(len(TIME_S)):
            for topic, kind, given in (one for maker in makers for one in maker(n)):
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, kind, typestore=store)
                count += 1  # each is recorded a little later than it was stamped
                data = serialize(message(store, kind, given), kind)
                writer.write(connections[topic], NANOSECONDS[n] + 30_000_000 + 1000 * count, data)
    return path


@pytest.mark.parametrize("storage", ["ros1", "sqlite3", "mcap"])
def test_standard_messages_need_no_options(here, storage):
    bag = write_bag(here / "walk", storage, ranges, pose)
    for given in [bag, *bag.glob("walk*")]:
        assert_the_walks_ranges(owrcli.ingest(given))
        assert owrcli.report(owrcli.locate(given, ANCHORS), given).errors.spatial.max < 0.05


def test_a_custom_message_needs_only_its_fields(here):
    bag = write_bag(here / "walk.bag", "ros1", custom, pose)
    said = owr("track", bag, "--anchors", "anchors.csv", status=1).err
    assert "/kit (kit/msg/Round): header.seq, header.stamp" in said and "links.metres" in said
    assert_the_walks_ranges(owrcli.ingest(bag, columns=CUSTOM))
    piped = owr("ingest", *(f"--column={k}={v}" for k, v in CUSTOM.items()), stdin=bag.read_bytes())
    assert "240 ranges" in piped.err


def test_several_truths_are_a_choice(here):
    bag = write_bag(here / "walk.bag", "ros1", odometry, transforms)
    for options, words in (({}, "--truth-topic"), ({"truth_topic": "tf"}, "wand, cart.*--body")):
        with pytest.raises(owrcli.OwrError, match=words):
            owrcli.report(FIXES, bag, **options)
    for options in ({"truth_topic": "/odom"}, {"truth_topic": "/tf", "bodies": "cart"}):
        assert owrcli.report(FIXES, bag, **options).errors.spatial.max < 1e-5
    assert xyz(owrcli.ingest(bag, topic="/odom")) == pytest.approx(PATH_M)


def test_two_tags_ranges_are_not_merged(here):
    def both(n):
        return ((topic, kind, given) for _, kind, given in ranges(n) for topic in ("/a", "/b"))

    assert "--topic" in owr("ingest", write_bag(here / "x.bag", "ros1", both), status=1).err


def test_a_bag_that_is_cut_or_lacks_its_extra(here, monkeypatch):
    bag = write_bag(here / "walk.bag", "ros1", ranges)
    assert "rosbag reindex" in owr("ingest", stdin=bag.read_bytes()[:9000], status=1).err
    monkeypatch.setitem(sys.modules, "rosbags.highlevel", None)
    assert "owrcli[ros]" in owr("ingest", bag, status=1).err


@pytest.mark.parametrize("stamped", [True, False])
def test_rostopics_table_of_a_list_on_a_simulated_clock(here, stamped):
    names = ",".join(f"field.links{n}.address,field.links{n}.metres" for n in range(4))
    lines = [f"%time,field.header.stamp,{names}"]
    for n, ranges_m in enumerate(RANGE_M, 1):
        times = (n * 10**8 + n**2 * 1000, n * 10**8) if stamped else (n * 10**8, 0)
        lines.append(",".join([*map(str, times), *map("{},{}".format, IDS, ranges_m)]))
    (here / "echo.csv").write_text("\n".join([*lines, ""]))
    assert_the_walks_ranges(owrcli.ingest("echo.csv", columns=CUSTOM))


def test_topics_can_name_the_anchors(here):
    def one_frame(n):
        return ((topic, kind, given | header(n, "tag")) for topic, kind, given in ranges(n))

    bag = write_bag(here / "x.bag", "ros1", one_frame)
    table = owrcli.ingest(bag, topic="/uwb/*", columns={"anchor": "topic"})
    assert table["anchor"].to_pylist()[:4] == IDS


def tagframe(n):
    given = {"role": 2, "id": 9, "pos_3d": list(PATH_M[n]), "dis_arr": [*RANGE_M[n], 0, 0, 0, 0]}
    yield "/nlink", "nlink/msg/Tag", given


def anchorframe(n):
    yield "/nlink", "nlink/msg/Anchorframe0", {"role": 3, "nodes": [next(tagframe(n))[2]]}


def nodeframe_of_a_tag(n):
    nodes = [{"role": 1, "id": k, "dis": range_m} for k, range_m in enumerate(RANGE_M[n])]
    yield "/nlink", "nlink/msg/Nodeframe3", {"role": 2, "id": 9, "nodes": nodes}


def nodeframes_of_anchors(n):
    for k, range_m in enumerate(RANGE_M[n]):
        nodes = [{"role": 2, "id": 9, "dis": range_m}]
        yield "/nlink", "nlink/msg/Nodeframe3", {"role": 1, "id": k, "nodes": nodes}


def gtec(n):
    for k, range_m in enumerate(RANGE_M[n]):
        given = {"anchorId": k, "tagId": 9, "range": round(1000 * range_m), "seq": n}
        yield "/ranging", "gtec/msg/Ranging", given


@pytest.mark.parametrize(
    "kit", [tagframe, anchorframe, nodeframe_of_a_tag, nodeframes_of_anchors, gtec]
)
def test_makers_messages_need_no_options(here, kit):
    table = owrcli.ingest(write_bag(here / "walk.bag", "ros1", kit))
    assert_the_walks_ranges(table, timed=False)
    assert list(values(table, "anchor")) == list("0123") * 60 and set(values(table, "tag")) == {"9"}


def test_nooploops_own_positions_are_reported_on(here):
    bag = write_bag(here / "walk.bag", "ros1", tagframe)
    assert owrcli.report(bag, FIXES, time_offset=-0.03).errors.spatial.max < 0.01


def test_rostopics_table_of_nooploops_frames(here):
    slots = ",".join(f"field.dis_arr{k}" for k in range(8))
    rows = (f"{NANOSECONDS[n]},2,9,{','.join(map(str, RANGE_M[n]))},0,0,0,0" for n in range(60))
    (here / "echo.csv").write_text("\n".join([f"%time,field.role,field.id,{slots}", *rows, ""]))
    assert_the_walks_ranges(owrcli.ingest("echo.csv"))


@pytest.mark.parametrize("maker", [pose, custom, ranges])
def test_joined_topics_name_their_tags(here, maker):
    def both(n):
        for topic, kind, given in maker(n):
            yield from ((f"/site/{tag}{topic}", kind, given) for tag in ("cart", "wand"))

    bag = write_bag(here / "two.bag", "ros1", both)
    columns = CUSTOM if maker is custom else None
    table = owrcli.ingest(bag, topic="/site/*", columns=columns)
    assert sorted(values(table, "tag")) == sorted(["cart", "wand"] * (len(table) // 2))


def test_the_pattern_that_is_advised_joins_the_topics(here):
    def both(n):
        return ((f"/tag/{tag}/pose", *next(pose(n))[1:]) for tag in ("cart", "wand"))

    bag = write_bag(here / "two.bag", "ros1", both)
    assert "such as '/tag/*/pose'" in owr("ingest", bag, status=1).err


@pytest.mark.parametrize("bare", [False, True])
def test_joined_topics_name_anchors_that_their_messages_do_not(here, bare):
    def each(n):
        for topic, kind, given in ranges(n):
            if bare:
                yield f"{topic}/range", "std_msgs/msg/Float32", {"data": given["range"]}
            else:
                yield f"{topic}/range", kind, given | header(n, "base_link")

    bag = write_bag(here / "walk.bag", "ros1", each)
    table = owrcli.ingest(bag, topic="/uwb/*", columns={"range": "data"} if bare else None)
    assert list(values(table, "anchor")) == IDS * 60 and set(values(table, "tag")) == {"T"}


def test_poses_are_not_tracked_in_silence_where_there_are_ranges(here):
    def distances(n):
        yield "/uwb/distance", "std_msgs/msg/Float32", {"data": RANGE_M[n, 0]}

    for makers, is_warned in (((distances, pose), True), ((pose,), False)):
        with collecting() as said:
            owrcli.track(write_bag(here / f"{is_warned}.bag", "ros1", *makers))
        assert any("give --topic /uwb/distance" in text for text in said) == is_warned


def test_a_bag_that_does_not_define_its_types_takes_the_users_files(here):
    bag = write_bag(here / "walk", "sqlite3", custom)
    with closing(sqlite3.connect(bag / "walk.db3")) as database, database:
        database.execute("DELETE FROM message_definitions")
    assert "does not define kit/msg/Round. Give --messages" in owr("ingest", bag, status=1).err
    (here / "Round.msg").write_text(DEFINITIONS["kit/msg/Round"])
    said = owr("ingest", bag, "--messages", "Round.msg", status=1).err
    assert "does not define kit/msg/Link" in said
    (here / "Link.msg").write_text(DEFINITIONS["kit/msg/Link"])
    assert_the_walks_ranges(owrcli.ingest(bag, messages=here, columns=CUSTOM))
    assert "not the definition" in owr("ingest", bag, "--messages", "log.csv", status=1).err


def test_the_database_of_a_bag_with_compressed_messages(here):
    bag = write_bag(here / "walk", "sqlite3", ranges, compressed=True)
    for given in (bag, bag / "walk.db3"):
        assert_the_walks_ranges(owrcli.ingest(given))


@pytest.mark.parametrize("name", ["walk.db3", "metadata.yaml"])
def test_no_file_of_a_bag_is_written_over(here, name):
    bag = write_bag(here / "walk", "sqlite3", ranges)
    before = (bag / name).read_bytes()
    assert "also an input" in owr("ingest", bag, "-o", bag / name, "--to", "csv", status=1).err
    assert (bag / name).read_bytes() == before
