//! Nodes, cores and distances from the ACPI tables.
#![no_std]
