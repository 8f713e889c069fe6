//! Rewrites a pattern from the syntax of RE2 into that of Rust's engine, and refuses what RE2 refuses.

use std::fmt::Write;

const MAX_COUNT: u32 = 1_000;
#[rustfmt::skip]
const POSIX_CLASSES: [&str; 14] = [
    "alnum", "alpha", "ascii", "blank", "cntrl", "digit", "graph", "lower", "print", "punct", "space", "upper", "word", "xdigit",
];
#[rustfmt::skip]
const CATEGORIES: [&str; 35] = [
    "Any", "Cc", "Cf", "Co", "L", "Ll", "Lm", "Lo", "Lt", "Lu", "M", "Mc", "Me", "Mn", "N", "Nd", "Nl", "No", "P", "Pc", "Pd",
    "Pe", "Pf", "Pi", "Po", "Ps", "S", "Sc", "Sk", "Sm", "So", "Z", "Zl", "Zp", "Zs",
];

type Parsed<T> = Result<T, String>;

struct Translator<'a> {
    rest: &'a str,
    out: String,
    /// If a repeat may follow: the product of the counts nested in what it would repeat.
    operand: Option<u32>,
    /// For the pattern and each open group: the largest such product in it so far.
    groups: Vec<u32>,
}

pub(super) fn translate(source: &str) -> Parsed<String> {
    let mut translator = Translator { rest: source, out: String::new(), operand: None, groups: vec![1] };
    while !translator.rest.is_empty() {
        translator.item()?;
    }
    if translator.groups.len() > 1 { Err("a `)` is missing".into()) } else { Ok(translator.out) }
}

fn literal(character: char) -> String {
    match character.is_ascii_alphanumeric() {
        true => character.into(),
        false => format!(r"\x{{{:X}}}", u32::from(character)),
    }
}

impl<'a> Translator<'a> {
    fn next(&mut self) -> Option<char> {
        let mut characters = self.rest.chars();
        let next = characters.next();
        self.rest = characters.as_str();
        next
    }

    fn eat(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    /// Takes the text up to `end`, and that too.
    fn until(&mut self, end: &str) -> Option<&'a str> {
        let (taken, rest) = self.rest.split_once(end)?;
        self.rest = rest;
        Some(taken)
    }

    fn atom(&mut self, text: &str) {
        self.operand = Some(1);
        self.out.push_str(text);
    }

    fn item(&mut self) -> Parsed<()> {
        if let Some((repeat, count)) = self.repeat()? {
            return self.repeated(repeat, count);
        }
        let atom = match self.next().unwrap_or_default() {
            '(' => return self.open(),
            ')' => return self.close(),
            '|' => {
                self.out.push('|');
                self.operand = None;
                return Ok(());
            }
            '[' => self.class()?,
            same @ ('.' | '^' | '$') => same.into(),
            '\\' if self.eat("Q") => {
                let quoted = self.until(r"\E").unwrap_or_else(|| std::mem::take(&mut self.rest));
                quoted.chars().for_each(|character| self.atom(&literal(character)));
                return Ok(());
            }
            '\\' if self.eat("A") => r"\A".into(),
            '\\' if self.eat("z") => r"\z".into(),
            '\\' if self.eat("b") => r"(?-u:\b)".into(),
            '\\' if self.eat("B") => r"(?-u:\B)".into(),
            '\\' => self.escaped_class()?.map_or_else(|| self.escaped_character().map(literal), Ok)?,
            other => literal(other),
        };
        self.atom(&atom);
        Ok(())
    }

    /// Takes a repeat, with its largest count. A `{` that starts none is a plain character.
    fn repeat(&mut self) -> Parsed<Option<(String, u32)>> {
        if let Some(sign) = ["*", "+", "?"].into_iter().find(|sign| self.eat(sign)) {
            return Ok(Some((sign.into(), 1)));
        }
        let Some(inside) = self.rest.strip_prefix('{') else { return Ok(None) };
        let after = inside.trim_start_matches(|c: char| c.is_ascii_digit() || c == ',');
        let (Some(counts), Some(rest)) = (inside.strip_suffix(after), after.strip_prefix('}')) else {
            return Ok(None);
        };
        let number =
            |digits: &str| digits.parse::<u32>().ok().filter(|_| digits == "0" || !digits.starts_with('0'));
        let (least, most) = counts.split_once(',').unwrap_or((counts, counts));
        let Some((least, most)) = number(least).zip(number(if most.is_empty() { least } else { most }))
        else {
            return Ok(None);
        };
        if least > most {
            return Err(format!("the repeat `{{{counts}}}` has its counts in the wrong order"));
        }
        self.rest = rest;
        Ok(Some((format!("{{{counts}}}"), most)))
    }

    fn repeated(&mut self, repeat: String, count: u32) -> Parsed<()> {
        let operand = self.operand.ok_or_else(|| format!("`{repeat}` has nothing to repeat"))?;
        let count = operand.saturating_mul(count.max(1));
        if count > MAX_COUNT {
            return Err(format!("a count, or the product of nested counts, is above {MAX_COUNT}"));
        }
        // Only the place of a match depends on greed, and no rule asks for that.
        self.eat("?");
        if self.repeat()?.is_some() {
            return Err("a repeat follows a repeat, and RE2 has no possessive ones".into());
        }
        // Flags may stand between an operand and its repeat, and go on applying after it.
        let flags = self.out.split_off(self.operand_end());
        let _ = write!(self.out, "{repeat}{flags}");
        self.end_operand(count);
        Ok(())
    }

    fn end_operand(&mut self, count: u32) {
        self.operand = Some(count);
        self.groups.last_mut().into_iter().for_each(|largest| *largest = count.max(*largest));
    }

    /// Where the output ends, less the groups at its end that only set flags.
    fn operand_end(&self) -> usize {
        let mut out = self.out.as_str();
        while let Some((before, flags)) = out.strip_suffix(')').and_then(|rest| rest.rsplit_once("(?"))
            && flags.chars().all(|flag| "imsU-".contains(flag))
        {
            out = before;
        }
        out.len()
    }

    fn open(&mut self) -> Parsed<()> {
        let mut flags = String::new();
        if ["?=", "?!", "?<=", "?<!"].iter().any(|start| self.rest.starts_with(start)) {
            return Err("RE2 has no look-around".into());
        } else if self.eat("?P<") || self.eat("?<") {
            let is_name =
                |name: &&str| !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || c == '_');
            self.until(">").filter(is_name).ok_or("a group's name is not valid")?;
        } else if self.eat("?") {
            let is_group;
            (flags, is_group) = self.flags()?;
            if !is_group {
                self.out.extend((!flags.is_empty()).then(|| format!("(?{flags})")));
                return Ok(());
            }
        }
        self.groups.push(1);
        let _ = write!(self.out, "(?{flags}:");
        self.operand = None;
        Ok(())
    }

    /// Takes flags, each once, and says whether they open a group.
    fn flags(&mut self) -> Parsed<(String, bool)> {
        let (mut on, mut off, mut is_off) = (String::new(), String::new(), false);
        loop {
            match self.next() {
                Some(flag @ ('i' | 'm' | 's' | 'U')) => {
                    [&mut on, &mut off].into_iter().for_each(|flags| flags.retain(|known| known != flag));
                    if is_off { &mut off } else { &mut on }.push(flag);
                }
                Some('-') if !is_off => is_off = true,
                Some(end @ (':' | ')')) if !(is_off && off.is_empty()) => {
                    return Ok((if is_off { format!("{on}-{off}") } else { on }, end == ':'));
                }
                _ => return Err("after `(?`, RE2 has only names and the flags i, m, s and U".into()),
            }
        }
    }

    fn close(&mut self) -> Parsed<()> {
        let group = self.groups.pop().filter(|_| !self.groups.is_empty()).ok_or("a `)` closes nothing")?;
        self.out.push(')');
        self.end_operand(group);
        Ok(())
    }

    /// After the `[`.
    fn class(&mut self) -> Parsed<String> {
        let (mut out, mut is_first) = (String::from(if self.eat("^") { "[^" } else { "[" }), true);
        while std::mem::take(&mut is_first) || !self.eat("]") {
            if let Some((name, rest)) = self.rest.strip_prefix("[:").and_then(|rest| rest.split_once(":]")) {
                if !POSIX_CLASSES.contains(&name.strip_prefix('^').unwrap_or(name)) {
                    return Err("a class between `[:` and `:]` is unknown".into());
                }
                let _ = write!(out, "[:{name}:]");
                self.rest = rest;
                continue;
            }
            let start = self.rest;
            if self.eat(r"\")
                && let Some(class) = self.escaped_class()?
            {
                out.push_str(&class);
                continue;
            }
            self.rest = start;
            let low = self.class_character()?;
            let high =
                if !self.rest.starts_with("-]") && self.eat("-") { self.class_character()? } else { low };
            let _ = write!(out, "{}-{}", literal(low), literal(high));
        }
        Ok(out + "]")
    }

    fn class_character(&mut self) -> Parsed<char> {
        match self.next().ok_or("a `]` is missing")? {
            '\\' => self.escaped_character(),
            plain => Ok(plain),
        }
    }

    /// After a backslash: takes the name of a class, if one follows.
    fn escaped_class(&mut self) -> Parsed<Option<String>> {
        let Some(letter) = self.rest.chars().next().filter(|letter| "dDsSwWpP".contains(*letter)) else {
            return Ok(None);
        };
        self.next();
        let mut is_negated = letter.is_ascii_uppercase();
        let members = match letter.to_ascii_lowercase() {
            'd' => "0-9".into(),
            's' => r"\t\n\f\r\x20".into(),
            'w' => "0-9A-Za-z_".into(),
            _ => {
                let name = if self.eat("{") {
                    self.until("}").map(String::from)
                } else {
                    self.next().map(String::from)
                };
                let name = name.ok_or("the name of a Unicode class is not complete")?;
                is_negated ^= name.starts_with('^');
                unicode_class(name.strip_prefix('^').unwrap_or(&name))?
            }
        };
        Ok(Some(format!("[{}{members}]", if is_negated { "^" } else { "" })))
    }

    /// After a backslash.
    fn escaped_character(&mut self) -> Parsed<char> {
        let is_octal = |text: &str| text.starts_with(|c: char| c.is_digit(8));
        let code = match self.next().ok_or("the pattern ends in a backslash")? {
            first @ '0'..='7' if first == '0' || is_octal(self.rest) => {
                let more = std::iter::from_fn(|| is_octal(self.rest).then(|| self.next())?).take(2);
                u32::from_str_radix(&std::iter::once(first).chain(more).collect::<String>(), 8).ok()
            }
            '1'..='9' => return Err("RE2 has no back-references".into()),
            'x' => {
                let digits = match self.eat("{") {
                    true => self.until("}").map(String::from),
                    false => self.next().zip(self.next()).map(|(high, low)| String::from_iter([high, low])),
                };
                digits
                    .filter(|digits| !digits.starts_with('+'))
                    .and_then(|hex| u32::from_str_radix(&hex, 16).ok())
            }
            'a' => Some(7),
            't' => Some(9),
            'n' => Some(10),
            'v' => Some(11),
            'f' => Some(12),
            'r' => Some(13),
            sign if sign.is_ascii() && !sign.is_ascii_alphanumeric() => Some(sign.into()),
            other => return Err(format!("the escape `\\{other}` is not supported")),
        };
        code.and_then(char::from_u32).ok_or_else(|| r"`\x` is not followed by the code of a character".into())
    }
}

/// The members of a general category or a script.
fn unicode_class(name: &str) -> Parsed<String> {
    let is_script = || {
        name.starts_with(|c: char| c.is_ascii_uppercase())
            && name.chars().all(|c| c.is_ascii_alphabetic() || c == '_')
    };
    match name {
        // RE2 leaves out what is not assigned.
        "C" => Ok(r"\p{Cc}\p{Cf}\p{Co}".into()),
        // No text holds a surrogate.
        "Cs" => Ok(r"\P{Any}".into()),
        _ if CATEGORIES.contains(&name) => Ok(format!(r"\p{{{name}}}")),
        _ if is_script() => Ok(format!(r"\p{{sc={name}}}")),
        _ => Err("a Unicode class is unknown".into()),
    }
}

#[cfg(test)]
mod tests {
    use crate::rules::pattern::Pattern;

    #[test]
    fn patterns_match_as_in_re2() {
        for (pattern, matching, other) in [
            ("b.c", "ab\ncd", "bc"),
            ("(?-s)b.c", "b c", "b\nc"),
            ("end$", "the end", "the end\n"),
            ("(?m)^end$", "a\nend\nb", "a end"),
            (r"^\d\w$", "1_", "١a"),
            (r"a\sb", "a\x0cb", "a\x0bb"),
            (r"\bcat\b", "écaté", "cats"),
            (r"^\pL\p{^Greek}\PN$", "éa-", "éα-"),
            (r"^[[:alpha:]][[:^digit:]]$", "a-", "é-"),
            (r"\Qa.b*\E+c", "a.b**c", "axbc"),
            (r"\Q(", "(", "Q"),
            (r"\101\0\x41\x{e9}", "A\0Aé", "A"),
            ("(?i)straße k", "STRAẞE \u{212A}", "strasse k"),
            ("a(?i)*b", "aB", "A"),
            ("(?i:a)b|(?P<n>c)(?<m>d)", "Ab", "AB"),
            (r"\<a\>", "<a>", " a "),
            ("^a{,2}$", "a{,2}", "aa"),
            ("^a{01}{$", "a{01}{", "a{"),
            ("^(ab){2,}?$", "ababab", "ab"),
            ("^[a&&b[]+$", "&[", "c"),
            ("^[]a-][^]]$", "]x", "-]"),
            (r"^[\d-z~~]+$", "1-z~", "a"),
            (r"^[^\W_]$", "a", "_"),
            ("a #b", "a #b", "a"),
        ] {
            let compiled = Pattern::re2(pattern, 0).unwrap_or_else(|error| panic!("{pattern}: {error}"));
            assert_eq!(
                (compiled.is_match(matching), compiled.is_match(other)),
                (Ok(true), Ok(false)),
                "{pattern}"
            );
        }
    }

    #[test]
    fn what_re2_refuses_does_not_load() {
        #[rustfmt::skip]
        let patterns = [
            "(?=a)", "(?<!a)", r"(a)\1", "(?P<n>a)(?P=n)", "(?>a)", "a*+", "a{2}{3}", "(?x)a", "(?i-)a", r"a\Z", r"\u0041", r"\C",
            "a{1001}", "(a{100}){11}", "a{3,2}", "*a", "(a", "a)", "[a", "[]", "[z-a]", r"[\b]", r"[a-\d]", "[[:kind:]]",
            r"\p{letter}", r"\p{Klingon}", r"\x4", "a\\",
        ];
        for pattern in patterns {
            assert!(Pattern::re2(pattern, 0).is_err(), "{pattern}");
        }
    }
}
