//! Line charts as SVG.

use std::path::Path;

use anyhow::{Context, anyhow};
use fuzzycast_common::units::BitRate;
use plotters::prelude::*;

use crate::figures::TrafficMeter;

/// Okabe and Ito's palette, which colour-blind readers can tell apart.
pub const CURVE_COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(150, 150, 150),
];

/// A curve's name in the legend, and its (x, y) points.
pub type Curve = (String, Vec<(f64, f64)>);

/// A value as an axis shows it: rounded to three decimals.
pub fn tick_label(value: &f64) -> String {
    ((value * 1e3).round() / 1e3).to_string()
}

pub(crate) struct LineChart {
    x_label: &'static str,
    y_label: &'static str,
    /// Whether the x axis is logarithmic.
    logarithmic: bool,
    curves: Vec<Curve>,
}

impl LineChart {
    /// A chart whose points are times in minutes and rates in Mb/s.
    pub(crate) fn over_time(curves: Vec<Curve>) -> Self {
        Self { x_label: "minutes", y_label: "Mb/s", logarithmic: false, curves }
    }

    /// A chart whose points are arrivals in each play time, and rates as numbers of unicast streams.
    pub(crate) fn over_demand(curves: Vec<Curve>) -> Self {
        Self { x_label: "viewers a play time", y_label: "streams", logarithmic: true, curves }
    }

    /// Each named meter's rate over time, and a level line for the lower bound.
    pub(crate) fn of_rates<'a>(
        meters: impl IntoIterator<Item = (String, &'a TrafficMeter)>,
        bound: BitRate,
    ) -> Self {
        let mut curves: Vec<_> =
            meters.into_iter().map(|(name, meter)| (name, meter.curve(1200))).collect();
        let last_points = curves.iter().filter_map(|(_, points)| points.last());
        let end = last_points.fold(0.0, |end, (x, _)| x.max(end));
        let mbps = bound.bps() / 1e6;
        curves.push(("lower bound".into(), vec![(0.0, mbps), (end, mbps)]));
        Self::over_time(curves)
    }

    pub(crate) fn save(&self, path: &Path) -> anyhow::Result<()> {
        let mut svg = String::new();
        self.draw(&mut svg).map_err(|error| anyhow!("cannot draw the plot: {error}"))?;
        std::fs::write(path, svg).with_context(|| format!("cannot write {}", path.display()))
    }

    fn draw(&self, svg: &mut String) -> Result<(), Box<dyn std::error::Error>> {
        let place = |&(x, y): &(f64, f64)| (if self.logarithmic { x.log10() } else { x }, y);
        let points = self.curves.iter().flat_map(|(_, points)| points).map(place);
        let (left, right, top) = points.fold((0.0, 1e-3, 1e-3), |(left, right, top), (x, y)| {
            (x.min(left), x.max(right), y.max(top))
        });
        let label = |x: &f64| tick_label(&if self.logarithmic { 10f64.powf(*x) } else { *x });
        let area = SVGBackend::with_string(svg, (800, 450)).into_drawing_area();
        area.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&area)
            .margin(16)
            .x_label_area_size(44)
            .y_label_area_size(60)
            .build_cartesian_2d(left..right, 0.0..top * 1.1)?;
        let font = ("sans-serif", 16);
        chart
            .configure_mesh()
            .max_light_lines(0)
            .x_labels(7)
            .x_label_formatter(&label)
            .label_style(font)
            .x_desc(self.x_label)
            .y_desc(self.y_label)
            .draw()?;
        for ((name, points), colour) in self.curves.iter().zip(CURVE_COLOURS.iter().cycle()) {
            let style = colour.stroke_width(2);
            chart
                .draw_series(LineSeries::new(points.iter().map(place), style))?
                .label(name)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::LowerRight)
            .label_font(font)
            .background_style(WHITE.mix(0.85))
            .draw()?;
        Ok(area.present()?)
    }
}
