use std::collections::VecDeque;

/// A place in the corridor, and a height.
type Point = (usize, f64);

/// The shortest path between a floor and a ceiling, from the floor's first point to its last, as
/// its height at each of `xs`. No other path has a lower peak slope or less variance in slope
/// (Salehi, Zhang, Kurose and Towsley).
///
/// It runs in linear time: from the last corner that is certain, it keeps the convex chain of each
/// wall that a string could yet touch, and the string bends where one chain crosses the other.
pub(crate) fn taut_string(xs: &[f64], floor: &[f64], ceiling: &[f64]) -> Vec<f64> {
    let slope = |from: Point, to: Point| (to.1 - from.1) / (xs[to.0] - xs[from.0]);
    let last = xs.len() - 1;
    let mut corners = vec![(0, floor[0])];
    let mut chains: [VecDeque<Point>; 2] = Default::default();
    for place in 1..=last {
        let top = if place == last { floor[place] } else { ceiling[place].max(floor[place]) };
        for (side, sign, point) in [(0, 1.0, (place, floor[place])), (1, -1.0, (place, top))] {
            let mut apex = corners[corners.len() - 1];
            while let Some(&end) = chains[side].back() {
                let before = chains[side].len().checked_sub(2).map_or(apex, |at| chains[side][at]);
                if sign * slope(before, point) < sign * slope(before, end) {
                    break;
                }
                chains[side].pop_back();
            }
            while chains[side].is_empty()
                && let Some(&other) = chains[1 - side].front()
                && other.0 < place
                && sign * slope(apex, point) > sign * slope(apex, other)
            {
                chains[1 - side].pop_front();
                corners.push(other);
                apex = other;
            }
            chains[side].push_back(point);
        }
    }
    corners.extend(&chains[0]);

    let mut path = vec![floor[0]];
    for pair in corners.windows(2) {
        let (from, to) = (pair[0], pair[1]);
        path.extend(
            (from.0 + 1..=to.0).map(|place| from.1 + slope(from, to) * (xs[place] - xs[from.0])),
        );
    }
    path
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A path is the shortest if it stays inside, and bends only where a wall makes it.
    #[test]
    fn the_string_bends_only_against_a_wall() {
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..500 {
            let mut climb = |step: u32| -> Vec<f64> {
                (0..20)
                    .scan(0.0, |sum, _| {
                        Some(std::mem::replace(sum, *sum + f64::from(rng.u32(1..step))))
                    })
                    .collect()
            };
            let (xs, floor) = (climb(4), climb(12));
            let ceiling: Vec<_> =
                floor.iter().map(|height| height + f64::from(rng.u32(0..15))).collect();
            let path = taut_string(&xs, &floor, &ceiling);
            assert_eq!((path.len(), path[0]), (20, floor[0]));
            assert!((path[19] - floor[19]).abs() < 1e-9);
            let slope = |at: usize| (path[at + 1] - path[at]) / (xs[at + 1] - xs[at]);
            for at in 1..19 {
                let (bend, above, below) =
                    (slope(at) - slope(at - 1), path[at] - floor[at], ceiling[at] - path[at]);
                assert!(above > -1e-9 && below > -1e-9);
                assert!((bend < 1e-9 || below < 1e-9) && (bend > -1e-9 || above < 1e-9));
            }
        }
    }
}
