//! The kernel's parser as a host program, behind `./run.py topology` and `--like`.
//!
//! Standard input holds the MADT, SRAT and SLIT in that order, each after its size as a little-endian
//! `i32`, which is -1 for a table that is absent. Standard output is one JSON object.

use std::io::{self, Read};
use std::process::ExitCode;
use tutti_topology::{Machine, Tables, Topology};

fn main() -> ExitCode {
    match describe() {
        Ok(json) => {
            println!("{json}");
            ExitCode::SUCCESS
        }
        Err(cause) => {
            eprintln!("{cause}");
            ExitCode::from(2)
        }
    }
}

fn read_table() -> io::Result<Option<Vec<u8>>> {
    let mut size = [0; 4];
    io::stdin().read_exact(&mut size)?;
    let Ok(size) = u64::try_from(i32::from_le_bytes(size)) else { return Ok(None) };
    let mut table = Vec::new();
    io::stdin().take(size).read_to_end(&mut table)?;
    Ok(Some(table))
}

fn describe() -> Result<String, String> {
    let next = || read_table().map_err(|error| format!("cannot read tables from standard input: {error}"));
    let (madt, srat, slit) = (next()?, next()?, next()?);
    let tables = Tables { madt: madt.as_deref(), srat: srat.as_deref(), slit: slit.as_deref() };
    let (mut topology, mut warnings) = (Topology::new(), Vec::new());
    let result = topology.read(tables, Machine::default(), &mut |warning| warnings.push(warning.to_string()));
    result.map_err(|error| error.to_string())?;

    // Lists of numbers, and of our own printable ASCII messages, debug-print as JSON.
    let nodes = topology.nodes().map(|node| {
        let apic_ids: Vec<_> = topology.cores_of(node).map(|core| topology.apic_id(core).0).collect();
        let distances: Vec<_> = topology.nodes().map(|other| topology.distance(node, other)).collect();
        format!(
            r#"{{"domain":{},"apic_ids":{apic_ids:?},"memory_bytes":{},"memory_node":{},"distances":{distances:?}}}"#,
            topology.domain(node),
            topology.memory_bytes(node),
            topology.nearest_with_memory(node),
        )
    });
    Ok(format!(r#"{{"nodes":[{}],"warnings":{warnings:?}}}"#, nodes.collect::<Vec<_>>().join(",")))
}
