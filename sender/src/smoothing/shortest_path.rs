//! The shortest path through a corridor, which is the smoothest schedule.

use std::collections::VecDeque;

/// An index into `xs`, and a height.
type Vertex = (usize, f64);

/// The shortest path between a floor and a ceiling, from the floor's first point to its last, as its height at each of
/// `xs`. No other path has a lower peak slope or less variance in slope (Salehi, Zhang, Kurose and Towsley).
///
/// This is the funnel algorithm, and takes linear time. From the last certain corner, the *apex*, it keeps the convex
/// chain of points on each wall that the path may yet touch. The path bends where one chain crosses the other.
pub(crate) fn shortest_path(xs: &[f64], floor: &[f64], ceiling: &[f64]) -> Vec<f64> {
    let slope = |from: Vertex, to: Vertex| (to.1 - from.1) / (xs[to.0] - xs[from.0]);
    let last = xs.len() - 1;
    let mut corners = vec![(0, floor[0])];
    let mut chains: [VecDeque<Vertex>; 2] = Default::default();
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
    for (&from, &to) in corners.iter().zip(&corners[1..]) {
        let height = |place: usize| from.1 + slope(from, to) * (xs[place] - xs[from.0]);
        path.extend((from.0 + 1..=to.0).map(height));
    }
    path
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A path is the shortest if it stays inside, and bends only where a wall makes it.
    #[test]
    fn the_path_bends_only_against_a_wall() {
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..500 {
            let mut climb = |step: u32| -> Vec<f64> {
                let next = |sum: &f64| Some(sum + f64::from(rng.u32(1..step)));
                std::iter::successors(Some(0.0), next).take(20).collect()
            };
            let (xs, floor) = (climb(4), climb(12));
            let ceiling: Vec<_> = floor.iter().map(|y| y + f64::from(rng.u32(0..15))).collect();
            let path = shortest_path(&xs, &floor, &ceiling);
            assert_eq!((path.len(), path[0]), (20, floor[0]));
            assert!((path[19] - floor[19]).abs() < 1e-9);
            let slope = |at: usize| (path[at + 1] - path[at]) / (xs[at + 1] - xs[at]);
            for at in 1..19 {
                let bend = slope(at) - slope(at - 1);
                let (above, below) = (path[at] - floor[at], ceiling[at] - path[at]);
                assert!(above > -1e-9 && below > -1e-9);
                assert!((bend < 1e-9 || below < 1e-9) && (bend > -1e-9 || above < 1e-9));
            }
        }
    }
}
