//! The record format, which logs that are already saved depend on.

use proptest::prelude::*;
use std::fmt::{self, Write};
use tutti_bench::{Fields, Record};

fn everything(fields: &mut Fields<'_>) {
    fields.add("a", 1.5).add("b", f64::NAN).add("c", Some(-2)).list("d", [true, false]).list("e", [0u8; 0]);
    fields.objects("f", ["é\"#"], |fields, text| _ = fields.add("g", text)).object("h", |_| {});
}

#[test]
fn a_record_is_written_exactly_so() {
    // The checksum is that of zlib's crc32.
    let expected = r##"@tutti {"format":1,"type":"x","a":1.500,"b":null,"c":-2,"d":[true,false],"e":[],"f":[{"g":"\u00e9\u0022\u0023"}],"h":{}} #d32730a6"##;
    assert_eq!(Record::new("x", everything).to_string(), expected);
}

#[test]
fn a_failure_of_any_one_write_is_reported() {
    struct FailsOnce(isize);
    impl Write for FailsOnce {
        fn write_str(&mut self, _: &str) -> fmt::Result {
            self.0 -= 1;
            if self.0 == -1 { Err(fmt::Error) } else { Ok(()) }
        }
    }
    for writes in 0..200 {
        let mut out = FailsOnce(writes);
        let status = write!(out, "{}", Record::new("x", everything));
        assert_eq!(status.is_err(), out.0 < 0, "after {writes} writes");
    }
}

proptest! {
    #[test]
    fn any_text_comes_back_and_cannot_pose_as_a_record(text in "(?s)(.|@tutti |\\} #0123abcd){0,20}") {
        let line = Record::new("x", |fields| _ = fields.add(&text, text.as_str())).to_string();
        prop_assert!(line.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
        prop_assert_eq!((line.matches('@').count(), line.matches('#').count()), (1, 1));
        let parsed: serde_json::Value = serde_json::from_str(&line[7..line.len() - 10]).unwrap();
        prop_assert_eq!(parsed[&text].as_str(), Some(text.as_str()));
    }
}
