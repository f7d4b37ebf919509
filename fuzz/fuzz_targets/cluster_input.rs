#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| freshet::fuzz::cluster_input(input));
