//! The command line: every key, the forms that people type, and any text at all.

use proptest::prelude::*;
use tutti_bootinfo::{CommandLine, OnExit, Uart, nearest};

fn good(text: &str) -> CommandLine<'_> {
    let (line, error) = CommandLine::parse(text);
    assert_eq!(error, None, "{text}");
    line
}

fn complaint(text: &str) -> String {
    CommandLine::parse(text).1.unwrap_or_else(|| panic!("{text} was accepted")).to_string()
}

#[test]
fn every_key_sets_its_field() {
    let text = "log=debug test=vm seed=0xff bench=frames,heap.pair reserve=64M console=ttyS1,57600 \
                on-exit=reboot fail-allocations=100 runner=1 ticks-per-instruction=32 commit=a=b wait-for-debugger=1";
    let expected = CommandLine {
        log: log::LevelFilter::Debug,
        test: Some("vm"),
        seed: Some(255),
        bench: Some("frames,heap.pair"),
        reserve: Some(64 << 20),
        console: Some(Uart { address: 0x2f8, baud: 57_600, mmio_width: 0 }),
        on_exit: OnExit::Reboot,
        fail_allocations: Some(100),
        runner: true,
        ticks_per_instruction: Some(32),
        commit: Some("a=b"),
        wait_for_debugger: true,
    };
    assert_eq!(good(text), expected);
    assert_eq!(good(" \t\r\n"), CommandLine::DEFAULT);
}

#[test]
fn text_from_a_windows_file_reads_the_same() {
    assert_eq!(good("\u{feff}seed=1\r\nlog=WARN\u{a0}seed=2\r\n"), good("log=warn seed=2"));
}

#[test]
fn zero_turns_a_rate_off() {
    assert_eq!(good("fail-allocations=5 fail-allocations=0 ticks-per-instruction=0"), CommandLine::DEFAULT);
}

#[test]
fn sizes_read_as_memory_does() {
    let sizes = [("0", 0), ("64", 64 << 20), ("4096B", 4096), ("512k", 512 << 10), ("2gb", 2 << 30)];
    for (text, bytes) in sizes.into_iter().chain([("1.5GiB", 3 << 29), (".5T", 1 << 39)]) {
        assert_eq!(good(&format!("reserve={text}")).reserve, Some(bytes));
    }
    for text in ["", "M", ".", "-1", "1,5G", "1.2.3", "5X", "5Mi", "1e9", "5é", "99999999999T", "1%"] {
        assert!(complaint(&format!("reserve={text}")).contains("a size such as"));
    }
}

#[test]
fn consoles_read_as_linux_writes_them() {
    let port = |address, baud| Some(Uart { address, baud, mmio_width: 0 });
    assert_eq!(good("console=ttyS3").console, port(0x2e8, 115_200));
    assert_eq!(good("console=ttyS1,9600n8").console, port(0x2f8, 9600));
    assert_eq!(good("console=0x5080,19200").console, port(0x5080, 19_200));
    for text in ["ttyS4", "tty0", "1", "0x0", "0x10000", "ttyS0,0", "ttyS0,1", "ttyS0,11520o", "ttyS0,230400"]
    {
        assert!(complaint(&format!("console={text}")).contains("ttyS0 to ttyS3"));
    }
}

#[test]
fn mistakes_say_what_was_meant() {
    for (typed, meant) in [
        ("bnech", "bench"),
        ("onexit", "on-exit"),
        ("LOG", "log"),
        ("loglevel", "log"),
        ("fail", "fail-allocations"),
    ] {
        let expected = format!("unknown command-line key '{typed}'; did you mean '{meant}'?");
        assert_eq!(complaint(&format!("{typed}=1 later=1")), expected);
    }
    assert_eq!(complaint("on-exit=stop"), "bad value 'stop' for on-exit=; expected halt or reboot");
    for text in ["bench", "bench=a,,b", "bench=a,", "log=off", "runner=yes", "seed=-1"] {
        assert!(complaint(text).starts_with("bad value"));
    }
    assert_eq!(nearest("heap.piar", ["heap", "heap.bulk", "heap.pair"]), Some("heap.pair"));
    assert_eq!(nearest("anything", []), None);
}

proptest! {
    #[test]
    fn any_word_leaves_the_others_alone(
        word in "(reserve=|console=|seed=|bench=|log=)?([0-9.,xMGiBtyS]{0,45}|(?s).{0,70})",
    ) {
        let text = format!("on-exit=reboot {word} runner=1");
        let (line, error) = CommandLine::parse(&text);
        prop_assert!(line.runner && line.on_exit == OnExit::Reboot);
        prop_assert!(!error.is_some_and(|error| error.to_string().contains(char::is_control)));
    }

    #[test]
    fn a_name_is_nearest_to_itself(names in proptest::collection::vec("[a-z.-]{1,40}", 1..8)) {
        for name in &names {
            prop_assert_eq!(nearest(name, names.iter().map(String::as_str)), Some(name.as_str()));
        }
    }
}
