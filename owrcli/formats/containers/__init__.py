"""Tables that are not plain text: Arrow, data frames, Parquet, ROS bags and workbooks."""
