"""Small ROS bags of each kind. Scan k is stamped 1000 + k seconds."""

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.spatial.transform import Rotation

TF = "tf2_msgs/msg/TFMessage"
STORES = {True: get_typestore(Stores.ROS1_NOETIC), False: get_typestore(Stores.ROS2_HUMBLE)}
if TF not in STORES[True].types:
    STORES[True].register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TF))


class Messages:
    def __init__(self, ros1):
        self.ros1, self.store = ros1, STORES[ros1]

    def new(self, name, *fields):
        return self.store.types[name if "/" in name else f"geometry_msgs/msg/{name}"](*fields)

    def header(self, time, frame):
        stamp = self.new("builtin_interfaces/msg/Time", *divmod(round(time * 1e9), 10**9))
        return self.new("std_msgs/msg/Header", *[0] * self.ros1, stamp, frame)

    def placed(self, kind, point, pose, roll=0.0):
        turn = self.new("Quaternion", *Rotation.from_euler("xyz", [roll, 0, pose[2]]).as_quat())
        return self.new(kind, self.new(point, pose[0], pose[1], 0.0), turn)

    def tf(self, time, parent, child, pose, roll=0.0):
        transform = self.placed("Transform", "Vector3", pose, roll)
        return self.new(
            TF, [self.new("TransformStamped", self.header(time, parent), child, transform)]
        )

    def odometry(self, time, frame, pose):
        zero, doubt = self.new("Vector3", 0.0, 0.0, 0.0), np.zeros(36)
        pose = self.new("PoseWithCovariance", self.placed("Pose", "Point", pose), doubt)
        twist = self.new("TwistWithCovariance", self.new("Twist", zero, zero), doubt)
        return self.new("nav_msgs/msg/Odometry", self.header(time, frame), "base_link", pose, twist)

    def scan(self, time, ranges, first_angle):
        start, step = np.radians([first_angle, 1])
        geometry = start, start + step * (len(ranges) - 1), step, 0.0, 1.0, 0.05, 10.0
        readings = np.float32(ranges), np.float32([])
        return self.new(
            "sensor_msgs/msg/LaserScan", self.header(time, "laser"), *geometry, *readings
        )


def write_bag(
    path,
    kind,
    odometry,
    ranges,
    *,
    mounting=(0.0, 0.0, 0.0),
    upside_down=False,
    first_angle=-90,
    source="tf",
    scan_topics=("/scan",),
    odometry_delay=0.0,
    truth=(),
):
    """Odometry k is stamped `odometry_delay` after scan k, and is recorded later than it."""
    make, rows = Messages(kind == "bag"), []
    if mounting is not None:
        # In two links, with the slash of early ROS 1, and stamped long ago.
        rows.append((999, "/tf_static", make.tf(5, "/base_link", "mast", (*mounting[:2], 0))))
        turned = make.tf(5, "mast", "/laser", (0, 0, mounting[2]), np.pi * upside_down)
        rows.append((1000.5, "/tf_static", turned))
    for time, scan in enumerate(ranges, 1000):
        rows += [(time, topic, make.scan(time, scan, first_angle)) for topic in scan_topics]
    for time, pose in enumerate(odometry, 1000):
        if source == "tf":
            rows.append(
                (time + 0.7, "/tf", make.tf(time + odometry_delay, "odom", "base_link", pose))
            )
            rows.append((time + 0.7, "/tf", make.tf(time, "map", "odom", (7, 7, time))))
        elif source:
            rows.append((time + 0.7, source, make.odometry(time + odometry_delay, "wheels", pose)))
    rows += [(t, "/truth", make.odometry(t, "map", pose)) for t, pose in enumerate(truth, 1000)]

    if make.ros1:
        writer, encode = rosbag1.Writer(path), make.store.serialize_ros1
    else:
        plugin = rosbag2.StoragePlugin.MCAP if kind == "mcap" else rosbag2.StoragePlugin.SQLITE3
        writer, encode = (
            rosbag2.Writer(path, version=9, storage_plugin=plugin),
            make.store.serialize_cdr,
        )
    with writer:
        connections = {}
        for time, topic, message in sorted(rows, key=lambda row: row[0]):
            name = message.__msgtype__
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, name, typestore=make.store)
            writer.write(connections[topic], round(time * 1e9), encode(message, name))
    return path
