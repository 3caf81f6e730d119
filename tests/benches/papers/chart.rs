//! Small line charts as SVG, sized so that two fit side by side in docs/papers.md.

use std::ops::Range;

use fuzzycast::{CURVE_COLOURS, Curve, tick_label};
use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint};
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

use crate::runner::{plot_path, report};

const SIZE: (u32, u32) = (410, 340);
/// Pixels for the legend, which has three rows of three. It is below the plot so that it hides no curve.
const LEGEND_HEIGHT: u32 = 56;
const FONT: (&str, u32) = ("sans-serif", 15);

#[derive(Clone)]
pub(crate) struct Axis {
    label: &'static str,
    logarithmic: bool,
    range: Range<f64>,
}

impl Axis {
    /// A linear axis that starts at zero.
    pub(crate) fn linear(label: &'static str) -> Self {
        Self { label, logarithmic: false, range: 0.0..0.0 }
    }

    pub(crate) fn logarithmic(label: &'static str) -> Self {
        Self { label, logarithmic: true, range: f64::INFINITY..0.0 }
    }

    fn include(&mut self, value: f64) {
        self.range = self.range.start.min(value)..self.range.end.max(value);
    }

    /// A value's position along the axis, before it is scaled to pixels.
    fn place(&self, value: f64) -> f64 {
        if self.logarithmic { value.log10() } else { value }
    }
}

impl Ranged for Axis {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, limit: (i32, i32)) -> i32 {
        let (start, end) = (self.place(self.range.start), self.place(self.range.end));
        RangedCoordf64::from(start..end + (end - start) * 0.04).map(&self.place(*value), limit)
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        if !self.logarithmic {
            return RangedCoordf64::from(self.range()).key_points(hint);
        }
        let within = |steps: &[f64]| -> Vec<f64> {
            (-3..9)
                .flat_map(|power| steps.iter().map(move |step| step * 10f64.powi(power)))
                .filter(|it| (self.range.start * 0.999..self.range.end * 1.001).contains(it))
                .collect()
        };
        let mut choices = [within(&[1.0, 2.0, 5.0]), within(&[1.0])].into_iter();
        choices.find(|points| points.len() <= hint.max_num_points()).unwrap_or_default()
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

pub(crate) struct LineChart {
    title: &'static str,
    x: Axis,
    y: Axis,
    curves: Vec<Curve>,
}

impl LineChart {
    pub(crate) fn new(title: &'static str, x: Axis, y: Axis) -> Self {
        Self { title, x, y, curves: Vec::new() }
    }

    /// Adds a point to the curve of this name, and prints its value.
    pub(crate) fn record(&mut self, curve: &str, x: f64, y: f64) {
        report(&format!("{curve}, {}", self.y.label), y);
        self.x.include(x);
        self.y.include(y);
        match self.curves.iter_mut().find(|(name, _)| name == curve) {
            Some((_, points)) => points.push((x, y)),
            None => self.curves.push((curve.into(), vec![(x, y)])),
        }
    }

    pub(crate) fn save(&self, name: &str) {
        self.draw(SVGBackend::new(&plot_path(name), SIZE)).expect("cannot draw the plot");
    }

    fn draw(&self, svg: SVGBackend<'_>) -> Result<(), Box<dyn std::error::Error>> {
        let area = svg.into_drawing_area();
        area.fill(&WHITE)?;
        let (plot, legend) = area.split_vertically(SIZE.1 - LEGEND_HEIGHT);
        let mut chart = ChartBuilder::on(&plot)
            .caption(self.title, (FONT.0, 17))
            .margin(8)
            .margin_right(14)
            .x_label_area_size(38)
            .y_label_area_size(64)
            .build_cartesian_2d(self.x.clone(), self.y.clone())?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .x_labels(8)
            .y_labels(8)
            .x_label_formatter(&tick_label)
            .y_label_formatter(&tick_label)
            .label_style(FONT)
            .x_desc(self.x.label)
            .y_desc(self.y.label)
            .draw()?;
        for (((name, points), colour), place) in self.curves.iter().zip(CURVE_COLOURS).zip(0..) {
            let line = colour.stroke_width(2);
            chart.draw_series(LineSeries::new(points.iter().copied(), line))?;
            chart.draw_series(points.iter().map(|at| Circle::new(*at, 3, colour.filled())))?;
            let (x, y) = (16 + place % 3 * 130, 8 + place / 3 * 17);
            legend.draw(&PathElement::new([(x, y), (x + 16, y)], line))?;
            legend.draw(&Text::new(name.as_str(), (x + 21, y - 5), FONT))?;
        }
        Ok(area.present()?)
    }
}
