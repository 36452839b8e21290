//! Host tests of the parts that touch no hardware.
