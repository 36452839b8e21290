//! Self-describing console lines: `@tutti {JSON object} #crc32`.

use core::fmt::{self, Display, Write};

/// The version of the records' format. It changes only when an old reader would misread a new record.
const FORMAT: u32 = 1;

static CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);

/// One record. Displaying it writes the whole line, without its end, and allocates nothing.
///
/// ```
/// use tutti_bench::Record;
///
/// let record = Record::new("summary", |fields| {
///     fields.objects("nodes", [2u32, 4], |node, cores| {
///         node.add("cores", cores);
///     });
///     fields.add("replicas_agree", true).add("ticks_per_instruction", None::<u64>);
/// });
/// assert!(record.to_string().starts_with(r#"@tutti {"format":1,"type":"summary","nodes":[{"cores":2},"#));
/// ```
pub struct Record<'a, F> {
    kind: &'a str,
    fill: F,
}

impl<'a, F: Fn(&mut Fields<'_>)> Record<'a, F> {
    /// A record whose `type` is `kind` and whose other fields `fill` adds.
    pub fn new(kind: &'a str, fill: F) -> Self {
        Self { kind, fill }
    }
}

impl<F: Fn(&mut Fields<'_>)> Display for Record<'_, F> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("@tutti ")?;
        let mut summed = Summed { out, digest: CRC.digest() };
        write_object(&mut summed, |fields| (self.fill)(fields.add("format", FORMAT).add("type", self.kind)))?;
        let sum = summed.digest.finalize();
        write!(out, " #{sum:08x}")
    }
}

struct Summed<'a> {
    out: &'a mut dyn Write,
    digest: crc::Digest<'static, u32>,
}

impl Write for Summed<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.digest.update(text.as_bytes());
        self.out.write_str(text)
    }
}

/// The fields of a JSON object that is being written.
pub struct Fields<'a> {
    out: &'a mut dyn Write,
    empty: bool,
    /// The first failure is kept, so that callers can chain fields without `?`.
    status: fmt::Result,
}

impl Fields<'_> {
    /// Adds a number, a truth value, text, or `null` for `None`.
    pub fn add(&mut self, key: &str, value: impl Value) -> &mut Self {
        self.entry(key, |out| value.write_json(out))
    }

    /// Adds an array of plain values.
    pub fn list(&mut self, key: &str, items: impl IntoIterator<Item: Value>) -> &mut Self {
        self.entry(key, |out| write_array(out, items, |out, item| item.write_json(out)))
    }

    /// Adds an object, whose fields `fill` adds.
    pub fn object(&mut self, key: &str, fill: impl FnOnce(&mut Fields<'_>)) -> &mut Self {
        self.entry(key, |out| write_object(out, fill))
    }

    /// Adds an array with one object for each of `items`.
    pub fn objects<T>(
        &mut self,
        key: &str,
        items: impl IntoIterator<Item = T>,
        mut fill: impl FnMut(&mut Fields<'_>, T),
    ) -> &mut Self {
        self.entry(key, |out| write_array(out, items, |out, item| write_object(out, |f| fill(f, item))))
    }

    fn entry(&mut self, key: &str, value: impl FnOnce(&mut dyn Write) -> fmt::Result) -> &mut Self {
        self.status = self.status.and_then(|()| {
            if !core::mem::take(&mut self.empty) {
                self.out.write_char(',')?;
            }
            key.write_json(self.out)?;
            self.out.write_char(':')?;
            value(self.out)
        });
        self
    }
}

fn write_object(out: &mut dyn Write, fill: impl FnOnce(&mut Fields<'_>)) -> fmt::Result {
    let mut fields = Fields { status: out.write_char('{'), out, empty: true };
    fill(&mut fields);
    fields.status?;
    out.write_char('}')
}

fn write_array<T>(
    out: &mut dyn Write,
    items: impl IntoIterator<Item = T>,
    mut write: impl FnMut(&mut dyn Write, T) -> fmt::Result,
) -> fmt::Result {
    out.write_char('[')?;
    for (position, item) in items.into_iter().enumerate() {
        if position > 0 {
            out.write_char(',')?;
        }
        write(out, item)?;
    }
    out.write_char(']')
}

/// What a field can hold.
pub trait Value {
    /// Writes the value as JSON, in printable ASCII.
    fn write_json(&self, out: &mut dyn Write) -> fmt::Result;
}

macro_rules! value_as_displayed {
    ($($kind:ty),*) => {$(
        impl Value for $kind {
            fn write_json(&self, out: &mut dyn Write) -> fmt::Result {
                write!(out, "{self}")
            }
        }
    )*};
}
value_as_displayed!(bool, u8, u16, u32, u64, usize, i32, i64);

impl Value for f64 {
    fn write_json(&self, out: &mut dyn Write) -> fmt::Result {
        if self.is_finite() { write!(out, "{self:.3}") } else { out.write_str("null") }
    }
}

impl Value for str {
    fn write_json(&self, out: &mut dyn Write) -> fmt::Result {
        out.write_char('"')?;
        for unit in self.encode_utf16() {
            // With `@` and `#` escaped, no text can look like the start or the end of a record.
            match u8::try_from(unit) {
                Ok(byte @ b' '..=b'~') if !b"\"\\@#".contains(&byte) => out.write_char(char::from(byte))?,
                _ => write!(out, "\\u{unit:04x}")?,
            }
        }
        out.write_char('"')
    }
}

impl<T: Value> Value for Option<T> {
    fn write_json(&self, out: &mut dyn Write) -> fmt::Result {
        match self {
            Some(value) => value.write_json(out),
            None => out.write_str("null"),
        }
    }
}

impl<T: Value + ?Sized> Value for &T {
    fn write_json(&self, out: &mut dyn Write) -> fmt::Result {
        (**self).write_json(out)
    }
}
