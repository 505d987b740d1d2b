const [WIDTH, LEFT, ROW, TOP] = [720, 200, 30, 50];
const DECADES = [0.1, 1, 10, 100, 1000];

/** A dot for each way of cleaning, on a logarithmic axis. */
export function drawChart(times) {
  const rows = Object.entries(times).sort(([, a], [, b]) => a - b);
  const x = (time) => (LEFT + ((Math.log10(time) + 1) / 4.3) * (WIDTH - LEFT - 60)).toFixed(1);
  const bottom = TOP + rows.length * ROW;
  const grid = DECADES.map(
    (time) =>
      `<line x1="${x(time)}" x2="${x(time)}" y1="${TOP - 6}" y2="${bottom}" stroke="#ddd"/><text x="${x(time)}" y="${bottom + 18}" text-anchor="middle" fill="#666">${time} ms</text>`,
  );
  const dots = rows.map(([name, time], index) => {
    const y = TOP + index * ROW + 12;
    const colour = name.startsWith('track') ? '#1a6fb5' : '#666';
    return (
      `<text x="${LEFT - 14}" y="${y + 4}" text-anchor="end" fill="${colour}">${name.replaceAll('`', '')}</text>` +
      `<circle cx="${x(time)}" cy="${y}" r="6" fill="${colour}"/><text x="${Number(x(time)) + 11}" y="${y + 4}" fill="#222">${Number(time.toPrecision(3))} ms</text>`
    );
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${bottom + 34}" font-family="sans-serif" font-size="13">`,
    '<rect width="100%" height="100%" fill="white"/>',
    '<text x="16" y="24" font-size="15" font-weight="bold" fill="#222">Cleaning 20 rows from 5 of 50 tables on PostgreSQL (median, log scale)</text>',
    ...grid,
    ...dots,
    '</svg>\n',
  ].join('\n');
}
