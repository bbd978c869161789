//! What tests/programs/jobs.c prints: who ran where, in what order.

#[derive(Debug)]
pub struct Stretch {
    pub cpu: usize,
    pub name: String,
    pub milliseconds: f64,
}

pub fn read_stretches(output: &str) -> Vec<Stretch> {
    let stretch = |line: &str| {
        let [cpu, name, used] = line.split(' ').collect::<Vec<_>>().try_into().unwrap();
        Stretch {
            cpu: cpu.parse().unwrap(),
            name: name.into(),
            milliseconds: used.parse().unwrap(),
        }
    };
    output.lines().map(stretch).collect()
}

/// The threads that ran, in order.
pub fn names(stretches: &[Stretch]) -> Vec<&str> {
    stretches.iter().map(|it| it.name.as_str()).collect()
}

/// The threads that ran on `cpu`, in order.
pub fn names_on(cpu: usize, stretches: &[Stretch]) -> Vec<&str> {
    let there = stretches.iter().filter(|it| it.cpu == cpu);
    there.map(|it| it.name.as_str()).collect()
}
