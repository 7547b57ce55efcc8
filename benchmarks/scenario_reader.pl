# Cash-flow software with no random numbers: perl scenario_reader.pl REQUEST SCENARIOS RESULTS
# It answers by simulation, fund and item. scenario_files.py has the closed forms of its values.
use strict;
open(my $request, "<", $ARGV[0]) or die; open(my $scenarios, "<", $ARGV[1]) or die;
open(my $results, ">", $ARGV[2]) or die;
chomp(my $headings = <$request>); <$scenarios>;
print $results "id,SIM,FUND,ASSETS,BEL\n";
while (my $line = <$request>) {
    chomp $line;
    my %row; @row{split /,/, $headings} = split /,/, $line;
    my ($staying, $linked, $annuities, $profits, @assets) = (1, 0, 0, 0);
    for my $year (0 .. 30) {
        my ($id, undef, $deflator, $short, $long, $equity, $property) = split /,/, <$scenarios>;
        die "$id is not $row{id}" if $id ne $row{id};
        @assets = (1000 * $equity + 100, 700 * $long + 100 * $property, 900 * $long + 200 * $property) if !$year;
        # With profits: 6% of the reserve runs off each year. It earns the one-year rate, and at least 1.5%.
        if ($year < 30) {
            my $topping_up = 1.015 * $short - 1;
            $profits += 800 * 0.94**$year * $deflator * $topping_up if $topping_up > 0;
        }
        next if !$year;
        # Unit-linked: leavers get their units. A third matures every ten years, with its premium guaranteed.
        my $units = 1000 * $equity * 0.99**$year;
        my $in_force = (3 - int(($year - 1) / 10)) / 3;
        $linked += $deflator * $in_force * $staying * 0.04 * $row{lapse} * $units;
        $staying *= 1 - 0.04 * $row{lapse};
        $linked += $deflator * $staying / 3 * ($units > 1000 ? $units : 1000) if $year % 10 == 0;
        $annuities += $deflator * 45 * exp(-0.045 * $year / $row{longevity});
    }
    my @liabilities = ($linked, $annuities, 800 + $profits);
    my @funds = ("Unit-linked", "Annuities", "With profits");
    printf $results "%s,%d,%s,%.6f,%.6f\n", @row{"id", "simulation"}, $funds[$_], $assets[$_], $liabilities[$_] for 0 .. 2;
}
