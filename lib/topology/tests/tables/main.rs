//! The parsers against generated tables: real machines' shapes, damage, and the walk from the root pointer.

mod damage;
mod firmware;
mod fuzz;
mod generate;
mod shapes;
mod write;
