# Draws the workloads that have peers as an SVG chart: a bar for each median, with its spread.

def bar($scale; $index):
    (24 + $index * 15) as $y
    | "<text x='102' y='\($y + 9)' text-anchor='end'>\(.name)</text>",
      "<rect x='108' y='\($y)' height='11' width='\(.median * $scale | round)' fill='\(if .name | startswith("raif") then "#c2410c" else "#94a3b8" end)'/>",
      "<path d='M\(108 + .least * $scale | round) \($y + 5.5)H\(108 + .most * $scale | round)' stroke='#0f172a'/>",
      "<text x='\(113 + .most * $scale | round)' y='\($y + 9)'>\(.median * 10 | round / 10)</text>";

def panel:
    (210 / (.series | map(.most) | max)) as $scale
    | "<text x='8' y='14' font-weight='bold'>\(.title | @html) (\(.unit), \(if .unit | test("/") then "more" else "less" end) is better)</text>",
      (.series | to_entries[] | .key as $index | .value | bar($scale; $index));

[.workloads[] | select(any(.series[]; .name | startswith("raif")))]
| reduce .[] as $workload ({heights: [0, 0], panels: []};
    (if .heights[0] <= .heights[1] then 0 else 1 end) as $column
    | .panels += ["<g transform='translate(\($column * 420) \(.heights[$column]))'>", ($workload | panel), "</g>"]
    | .heights[$column] += 36 + 15 * ($workload.series | length))
| "<svg xmlns='http://www.w3.org/2000/svg' width='840' height='\(.heights | max)' font-family='sans-serif' font-size='11'>",
  "<rect width='100%' height='100%' fill='white'/>", .panels[], "</svg>"
