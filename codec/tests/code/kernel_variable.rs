//! `STAIRCASE_KERNEL` in real processes. A process reads it once, so each value needs a new one.

use std::process::Command;

use staircase_codec::Kernel;

/// Set when the test runs as its own child: the kernel that the child must get.
const EXPECTED: &str = "STAIRCASE_TEST_EXPECTED_KERNEL";

#[test]
fn the_variable_names_the_kernel_of_a_process() {
    if let Ok(expected) = std::env::var(EXPECTED) {
        assert_eq!(Kernel::best().name(), expected);
        return;
    }
    let available: Vec<_> = Kernel::available().map(Kernel::name).collect();
    let fastest = available[0];
    for name in ["GFNI-512", "GFNI-256", "AVX-512", "AVX2", "NEON", "portable", "unknown", ""] {
        let expected = if available.contains(&name) { name } else { fastest };
        let child = Command::new(std::env::current_exe().unwrap())
            .arg("the_variable_names_the_kernel_of_a_process")
            .env("STAIRCASE_KERNEL", name)
            .env(EXPECTED, expected)
            .output()
            .unwrap();
        let printed = String::from_utf8_lossy(&child.stdout);
        assert!(printed.contains("ok. 1 passed"), "{name:?}: {printed}");
    }
}
