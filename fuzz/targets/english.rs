#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| pathwarden_fuzz::english(bytes));
